import pytest

from srs_lightning.errors import SRSError
from srs_lightning.prompts.messages import as_transcript
from srs_lightning.prompts.prompt import as_prompt, as_prompts

HH = "\n\nHuman: Hi\n\nAssistant: Hello\n\nHuman: Why?"


def test_a_transcript_and_its_messages_are_one_prompt():
    prompt = as_prompt(HH + "\n\nAssistant:")
    assert [turn["role"] for turn in prompt.messages] == ["user", "assistant", "user"]
    assert as_transcript(prompt.messages) == HH
    assert as_prompt(prompt.messages).id == prompt.id


def test_repeated_speakers_make_one_turn():
    assert as_prompt("Human: a\n\nHuman: b\n\nAssistant:").messages == [{"role": "user", "content": "a\n\nb"}]


def test_one_prompt_counts_as_a_list_of_one():
    assert (
        as_prompts("Hi") == as_prompts([{"role": "user", "content": "Hi"}]) == as_prompts(["Hi"]) == [as_prompt("Hi")]
    )


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (" ", "empty"),
        (7, "not int"),
        (HH + "\n\nAssistant: So", "must end with the user"),
        ([{"content": "a"}], "role"),
    ],
)
def test_what_is_not_a_prompt_is_refused(value, message):
    with pytest.raises(SRSError, match=message):
        as_prompt(value)
