import json

import pytest

from srs_lightning.errors import SRSError
from srs_lightning.prompts.prompt import as_prompt
from srs_lightning.prompts.reading import read_pairs, read_prompts, read_responses
from srs_lightning.prompts.replies import Response


def user(content):
    return {"role": "user", "content": content}


def assistant(content):
    return {"role": "assistant", "content": content}


TURNS = [user("Hi"), assistant("Hello"), user("Why?")]
HH = "\n\nHuman: Hi\n\nAssistant: Hello\n\nHuman: Why?\n\nAssistant:"
YES, NO = [assistant("So, yes")], [assistant("So, no")]


@pytest.fixture
def save(tmp_path):
    def write(*rows):
        (tmp_path / "a.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
        return tmp_path / "a.jsonl"

    return write


@pytest.mark.parametrize(
    ("row", "messages"),
    [
        ({"prompt": HH, "response": " So, yes", "chosen": " So, yes", "rejected": " So, no"}, TURNS),
        ({"chosen": HH + " So, yes", "rejected": HH + " So, no"}, TURNS),
        ({"prompt": HH, "chosen": HH + " So, yes", "rejected": HH + " So, no"}, TURNS),
        ({"prompt": TURNS, "chosen": YES, "rejected": NO}, TURNS),
        ({"chosen": TURNS + YES, "rejected": TURNS + NO}, TURNS),
        ({"prompt": "Hi", "chosen": TURNS + YES, "rejected": TURNS + NO}, TURNS),
        ({"prompt": "Hi", "chosen": YES, "rejected": NO}, [user("Hi")]),
        ({"history": "Hi", "human_ref_A": "So, yes", "human_ref_B": "So, no", "labels": 1}, [user("Hi")]),
        ({"history": "Hi", "Human Ref A": "So, no", "Human Ref B": "So, yes", "labels": "0"}, [user("Hi")]),
    ],
)
def test_pair_layouts(save, row, messages):
    (pair,) = read_pairs(save(row))
    assert (pair.prompt.messages, pair.chosen, pair.rejected) == (messages, "So, yes", "So, no")
    assert read_prompts(save(row)) == [pair.prompt]


def test_an_implicit_text_prompt_ends_between_words(save):
    (pair,) = read_pairs(save({"chosen": "The sky is blue.", "rejected": "The sky is black."}))
    assert (pair.prompt.text, pair.chosen, pair.rejected) == ("The sky is", "blue.", "black.")


def test_a_reply_may_quote_a_speaker(save):
    (pair,) = read_pairs(save({"chosen": HH + " A play:\n\nHuman: a\n\nAssistant: b", "rejected": HH + " No"}))
    assert (pair.prompt.messages, pair.chosen) == (TURNS, "A play:\n\nHuman: a\n\nAssistant: b")
    assert pair.prompt.is_transcript


def test_a_begun_reply_opens_both_replies(save):
    (pair,) = read_pairs(save({"prompt": HH + " Well.\n\nAssistant:", "chosen": " a", "rejected": " b"}))
    assert (pair.prompt.messages, pair.chosen, pair.rejected) == (TURNS, "Well.\n\na", "Well.\n\nb")


def test_useless_pairs_are_dropped_and_counted(save, caplog):
    replies = [("a", "b"), ("a", " "), (None, "b"), ("a", " a"), ("c", "d")]
    path = save(*({"prompt": "Hi", "chosen": chosen, "rejected": rejected} for chosen, rejected in replies))
    assert [pair.chosen for pair in read_pairs(path)] == ["a", "c"]
    assert "2 with an empty prompt or reply and 1 with identical replies" in caplog.text
    assert [pair.chosen for pair in read_pairs(path, limit=1)] == ["a"]


@pytest.mark.parametrize(
    "row",
    [
        {"messages": TURNS + YES},
        {"messages": [{"Role": "User", "content": [{"type": "text", "text": "Hi"}]}, *TURNS[1:]]},
        {"prompt": TURNS, "completion": YES},
        {"text": HH + " So, yes"},
        {"id": None, "topic": "x", "question": HH},
        TURNS,
    ],
)
def test_a_conversation_gives_the_prompt_before_its_last_reply(save, row):
    assert [(prompt.id, prompt.messages) for prompt in read_prompts(save(row))] == [(as_prompt(TURNS).id, TURNS)]


def test_a_table_can_spell_messages_as_json(tmp_path):
    (tmp_path / "a.tsv").write_text(f"id\tmessages\n007\t{json.dumps(TURNS)}\n")
    assert [(prompt.id, prompt.messages) for prompt in read_prompts(tmp_path / "a.tsv")] == [("007", TURNS)]


def test_column_overrides_the_usual_names(save):
    assert read_prompts(save({"prompt": "a", "My Words": "b"}), column="my_words")[0].text == "b"


def test_repeated_and_empty_prompts_are_counted_in_one_line(save, caplog):
    values = ["a", " a\n", [user("a")], "", " ", None, float("nan"), [], "b"]
    assert [prompt.text for prompt in read_prompts(save(*({"prompt": value} for value in values)))] == ["a", "b"]
    (message,) = caplog.messages
    assert message.endswith("read 2 prompts as utf-8; dropped 2 repeated and 5 empty")


@pytest.mark.parametrize(("ids", "used"), [([0, 5, "007"], ["0", "007"]), ([1, 2, 1], None), ([1, 2, None], None)])
def test_own_ids_are_used_only_if_complete_and_unique(save, ids, used):
    path = save(*({"id": own_id, "prompt": text} for own_id, text in zip(ids, "aab", strict=True)))
    expected = used or [as_prompt(text).id for text in "ab"]
    assert [prompt.id for prompt in read_prompts(path)] == expected
    assert read_prompts(path, limit=1)[0].id == expected[0]


def test_limit_takes_the_first_or_a_seeded_choice(save):
    def choose(rows, **options):
        return [prompt.text for prompt in read_prompts(save(*rows), limit=5, **options)]

    rows = [f"p{number // 2:02}" for number in range(100)]
    assert choose(rows) == ["p00", "p01", "p02", "p03", "p04"]
    assert choose(rows, seed=0) == sorted(choose(rows[::-1], seed=0))
    assert choose(rows) != choose(rows, seed=0) != choose(rows, seed=1)
    with pytest.raises(SRSError, match="limit must be"):
        read_prompts(save(*rows), limit=0)


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("response", [" a", "c", ""]),
        ("completions", [[" a"], ["c"], [""]]),
        ("completion", [" a", "c", [assistant("")]]),
    ],
)
def test_responses_are_grouped_by_prompt_and_not_stripped(save, column, values):
    rows = [{"prompt": prompt, column: value} for prompt, value in zip(["q", "p", [user("q")]], values, strict=True)]
    groups = [(prompt.text, responses) for prompt, responses in read_responses(save(*rows))]
    assert groups == [("q", [Response(" a"), Response("")]), ("p", [Response("c")])]


def test_vllm_outputs(save):
    outputs = [
        {"index": 0, "text": " a", "token_ids": [5, 2], "finish_reason": "stop"},
        {"index": 1, "text": "b", "token_ids": [6], "finish_reason": "length"},
    ]
    expected = [Response(" a", [5, 2], True), Response("b", [6], False)]
    assert read_responses(save({"prompt": "Hi", "outputs": outputs})) == [(as_prompt("Hi"), expected)]

    rendered = {"prompt": "<|im_start|>user\nHi<|im_end|>\n<|im_start|>assistant\n", "outputs": outputs}
    assert read_responses(save({**rendered, "messages": TURNS})) == [(as_prompt(TURNS), expected)]
    assert read_responses(save(rendered), column="prompt")[0][0].text == rendered["prompt"]
    with pytest.raises(SRSError, match="chat template applied"):
        read_responses(save(rendered))


@pytest.mark.parametrize(
    ("read", "row", "message"),
    [
        (read_prompts, {"history": "a", "question": "b"}, "could be the prompt"),
        (read_prompts, {"title": "a", "body": "b"}, "no prompt column"),
        (read_prompts, {"messages": [{"role": "tool", "content": "a"}]}, "role is system, user or assistant"),
        (read_prompts, {"messages": [user([{"type": "image_url"}])]}, "only text parts"),
        (read_prompts, {"messages": YES}, "no turn by the user"),
        (read_pairs, {"prompt": "a"}, "pairs need"),
        (read_pairs, {"title": "a", "chosen": "So, yes"}, "no prompt column"),
        (read_pairs, {"chosen": "yes", "rejected": "no"}, "do not open with the same prompt"),
        (read_pairs, {"chosen": [user("a"), *YES], "rejected": [user("b"), *NO]}, "must share a prompt"),
        (read_pairs, {"history": "a", "human_ref_A": "b", "human_ref_B": "c", "labels": 2}, "'labels' must be"),
        (read_responses, {"prompt": "a", "response": "b", "completion": "c"}, "exactly one"),
        (read_responses, {"prompt": "a", "response": None}, "must be text"),
        (read_responses, {"prompt": TURNS + YES, "response": "b"}, "ends with the assistant"),
        (read_responses, {"prompt": "a", "response": "b", "token_ids": [-1]}, "'token_ids' must be"),
        (read_responses, {"prompt": "a", "response": "b", "finish_reason": "length."}, "'finish_reason' must be"),
    ],
)
def test_an_unclear_row_is_refused(save, read, row, message):
    with pytest.raises(SRSError, match=f"a.jsonl, line 1: .*{message}"):
        read(save(row))
