import pytest
from tiny_models import real_template, template_tokenizer

from srs_lightning.models.chat import Chat
from srs_lightning.models.policy import Detokenizer
from srs_lightning.prompts.prompt import as_prompts
from srs_lightning.rewards.splicing import Frame, Splicer


@pytest.mark.parametrize("name", ["llama3", "qwen3", "gemma"])
def test_the_first_words_of_a_reply_are_written_once_for_all_prompts(name, monkeypatch):
    chat = Chat(template_tokenizer(real_template(name)), "chat")
    splicer, prompts = Splicer(chat, Detokenizer(chat, [])), as_prompts(["Hi", "Why is it so?"])
    first, second = (Frame(prompt, *chat.around_response(prompt), None) for prompt in prompts)
    steps = [(chat.encode_text(reply), chat.encode_text(" \nA.")) for reply in ("", " Bl", " Blue s")]
    expected = [
        [chat.closed_turn(prompts[1], chat.decode([*reply, token])) for token in tokens] for reply, tokens in steps
    ]
    for step in steps:
        splicer.tree(first, *step)
    monkeypatch.setattr(chat.template, "apply", None)
    trees = [splicer.tree(second, *step) for step in steps]
    assert [[tree.prefix + branch for branch in tree.branches.values()] for tree in trees] == expected
