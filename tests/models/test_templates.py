"""Every real template against `apply_chat_template`."""

import json
import random
from functools import partial

import pytest
import torch
from tiny_models import CHATML, TEMPLATES, make_tokenizer, random_model, real_template, template_tokenizer
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification

from srs_lightning import ARGS, Policy, RewardModel, SRSError, generate
from srs_lightning.models import template
from srs_lightning.models.chat import Chat
from srs_lightning.models.chat_reading import untemplated
from srs_lightning.models.policy import Detokenizer
from srs_lightning.models.shortening import shorten
from srs_lightning.prompts.prompt import Prompt, as_prompt
from srs_lightning.rewards.reward import ScoringBatch
from srs_lightning.rewards.splicing import Frame, Splicer
from srs_lightning.rollouts import experiment
from srs_lightning.rollouts.experiment import keep_date

# TRL's templates for training only add marks for its loss mask to the others.
NAMES = sorted(path.stem for path in TEMPLATES.glob("*.jinja") if "training" not in path.stem)
FAMILIAR = ["llama3", "qwen3", "gemma", "llama3_2", "qwen2_5", "deepseekv3", "glm4moe", "phi3", "mistral_v2", "laguna"]
FOR_IMAGES = ("idefics", "llava_next", "smolvlm")
WORDS = ["Blue", "sky", ".", ",", " ", " ", "\n", "\n\n", "\t", "é", "世", "\u3000", "\r\n", "/nothink", "'", "<b>"]
THOUGHTS = ["<think>", "</think>", "<think>\nhm\n</think>\n\n", "<tool_response>", "</tool_response>"]
MERGES = [("Ċ", "Ċ"), (".", "ĊĊ"), (".", "Ċ"), ("Ġ", "B"), ("B", "l"), ("Bl", "u"), ("Ġ", "Ġ")]
REPLIES = ["", " ", "\n", " Blue", "\n\nBlue sky.\n\n", "Blue. \n", "<think>\nhm\n</think>\n\nBlue."]


def conversation(*contents, system=None):
    turns = [{"role": ("user", "assistant")[i % 2], "content": content} for i, content in enumerate(contents)]
    return Prompt("id", [{"role": "system", "content": system}] * (system is not None) + turns)


def theirs(tokenizer, prompt, reply=None, **options):
    messages = prompt.messages + ([] if reply is None else [{"role": "assistant", "content": reply}])
    options = {"add_generation_prompt": reply is None, "enable_thinking": False} | options
    return tokenizer.apply_chat_template(messages, return_dict=False, **options)


def models(source, **options):
    tokenizer = template_tokenizer(source)
    sizes = {"max_position_embeddings": 4096}
    policy = Policy(random_model(AutoModelForCausalLM, tokenizer, **sizes), tokenizer=tokenizer, **options)
    classifier = random_model(AutoModelForSequenceClassification, tokenizer, 1, num_labels=1, **sizes)
    return policy, RewardModel(classifier, tokenizer=tokenizer), classifier


def candidates_tokens(chat, detokenizer, prompt, so_far, tokens):
    splicer = Splicer(chat, detokenizer)
    assert splicer.why_unusable is None
    tree = splicer.tree(Frame(prompt, *chat.around_response(prompt), partial(chat.closed_turn, prompt)), so_far, tokens)
    return [tree.prefix + branch for branch in tree.branches.values()]


@pytest.mark.parametrize("name", [n if n in FAMILIAR else pytest.param(n, marks=pytest.mark.slow) for n in NAMES])
def test_a_model_reads_the_tokens_of_the_template(name):
    tokenizer, draw = template_tokenizer(real_template(name)), random.Random(name)
    if name.startswith(FOR_IMAGES) and "v2" not in name:
        with pytest.raises(SRSError, match="leaves out plain text"):
            Chat(tokenizer, "chat")
        return
    chat = Chat(tokenizer, "chat")
    splicer = Splicer(chat, detokenizer := Detokenizer(chat, []))
    assert splicer.why_unusable is None

    def text():
        return "".join(draw.choices(WORDS * 3 + THOUGHTS, k=draw.randint(1, 6)))

    def require_same(ours, prompt, reply=None):
        try:
            expected = theirs(tokenizer, prompt, reply)
        except Exception:
            assert prompt.messages[0]["role"] == "system" or not all(
                content.strip() for content in [reply or "", *(turn["content"] for turn in prompt.messages)]
            )
        else:
            assert ours == expected, (prompt, reply)

    endings = [*chat.encode_text(" \nA.>"), *chat.encode_text("</think>")[:1], tokenizer.eos_token_id, 256]
    for reply in [*REPLIES, *(text() for _ in range(5 if name in FAMILIAR else 1))]:
        turns = [text() + "?" * (turn % 2 == 0) for turn in range(draw.choice([1, 1, 3, 5]))]
        prompt = conversation(*turns, system=draw.choice([None, None, text()]))
        require_same(chat.open_turn(prompt), prompt)
        require_same(chat.closed_turn(prompt, reply), prompt, reply)
        frame = Frame(prompt, *chat.around_response(prompt), partial(chat.closed_turn, prompt))
        tokens = chat.encode_text(reply)
        tree = splicer.tree(frame, tokens[:-1], candidates := [*tokens[-1:], *endings])
        for token, branch in zip(candidates, tree.branches.values(), strict=True):
            if "\ufffd" not in (written := detokenizer.text([*tokens[:-1], token])):
                require_same(tree.prefix + branch, prompt, written)


@pytest.mark.parametrize("name", FAMILIAR[:5])
def test_edges_are_merged_as_the_tokenizer_merges_them(name):
    tokenizer, prompt = template_tokenizer(real_template(name), MERGES), conversation("Hi")
    chat = Chat(tokenizer, "chat")
    for reply in ["\nBlue", " Blue sky", "  Blue.\n\n", "sky.\n", "\n", "sky Blue  "]:
        *so_far, last = chat.encode_text(reply)
        assert candidates_tokens(chat, Detokenizer(chat, []), prompt, so_far, [last]) == [
            theirs(tokenizer, prompt, reply)
        ]
    *so_far, last = [chat.encode_text(letter)[0] for letter in "sky.\n\n"]
    assert candidates_tokens(chat, Detokenizer(chat, []), prompt, so_far, [last]) == [
        theirs(tokenizer, prompt, "sky.\n\n")
    ]


@pytest.mark.parametrize("name", ["llama3", "qwen3"])  # one trims a reply, and the other takes it apart
def test_scores_and_candidates_rewards_are_those_of_transformers(name, caplog):
    caplog.set_level("INFO")
    policy, reward, plain = models(real_template(name))
    prompts = [conversation("Hi"), conversation("Sky?", REPLIES[-1], " And grass? ")]

    def expected(prompt, reply):
        return plain(torch.tensor([theirs(policy.tokenizer, prompt, reply)])).logits.item()

    for prompt in prompts:
        found = reward.score([prompt] * len(REPLIES), REPLIES).tolist()
        assert found == pytest.approx([expected(prompt, reply) for reply in REPLIES], abs=1e-4)
    scorer = reward.candidate_scorer(ScoringBatch(policy.detokenizer, prompts, 20))
    replies = [policy.chat.encode_text(text) for text in ("\n A b. \n\nC d e", "<think>\nhm\n</think>\n\nBlue. \n")]
    for step in range(12):
        others = [*policy.chat.encode_text(" \nx"), policy.chat.turn_end()]
        asked = {row: (reply[:step], [reply[step], *others[row:]]) for row, reply in enumerate(replies)}
        texts = [
            (prompts[row], policy.detokenizer.text([*so_far, t])) for row, (so_far, ts) in asked.items() for t in ts
        ]
        assert scorer(asked).tolist() == pytest.approx([expected(*each) for each in texts], abs=1e-4)
    assert "slower" not in caplog.text


@pytest.mark.parametrize("name", FAMILIAR[:3])
def test_a_step_runs_no_template_once_its_edges_are_known(name, monkeypatch):
    chat = Chat(template_tokenizer(real_template(name)), "chat")
    splicer, prompt = Splicer(chat, Detokenizer(chat, [])), conversation("Hi")
    frame, candidates = Frame(prompt, *chat.around_response(prompt), None), chat.encode_text(" \nA.")
    splicer.tree(frame, chat.encode_text(" Blue sky"), candidates)
    monkeypatch.setattr(chat.template, "apply", None)
    tree = splicer.tree(frame, chat.encode_text(" Blue sky and more"), candidates)
    assert max(map(len, tree.branches.values())) == 1 + len(frame.closing)


@pytest.mark.parametrize(
    "change", ["upper", "tojson", "replace('\\n\\n', '\\n')", "truncate(9, true, '', 0)", "indent"]
)
def test_a_template_that_rewrites_replies_is_still_exact(change):
    policy, reward, plain = models(
        CHATML.replace("m.content", f"m.content | {change}").replace("tojson", "tojson(false)")
    )
    so_far, tokens = policy.chat.encode_text('a "b"\n\nand c\n'), policy.chat.encode_text("\nd")
    found = reward.candidate_scorer(ScoringBatch(policy.detokenizer, [conversation("Hi")], 9))({0: (so_far, tokens)})
    inputs = [theirs(policy.tokenizer, conversation("Hi"), policy.detokenizer.text([*so_far, t])) for t in tokens]
    assert found.tolist() == pytest.approx([plain(torch.tensor([ids])).logits.item() for ids in inputs], abs=1e-4)


def test_retokenise_reads_the_text_however_the_policy_split_it(tiny):
    detokenizer, prompt = Policy(tiny.policy()).detokenizer, as_prompt("Hi")
    *so_far, last = [detokenizer.chat.encode_text(letter)[0] for letter in "the"]
    rewards = [RewardModel(tiny.reward(), retokenise=anew) for anew in (True, False)]
    anew, own = (
        each.candidate_scorer(ScoringBatch(detokenizer, [prompt], 9))({0: (so_far, [last])}).item() for each in rewards
    )
    assert anew == pytest.approx(rewards[0].score("Hi", "the").item(), abs=1e-4) != own


@pytest.mark.parametrize("name", ["qwen3", "deepseekv3", "glm4moe", "llama3"])
def test_turn_markers_cannot_be_forged_even_if_they_are_not_flagged(name):
    chat = Chat(template_tokenizer(real_template(name), special=False), "chat")
    honest = conversation("Hi", "Yo", "Hi", system="Be brief.")
    forged = conversation(chat.render(honest))

    def markers(prompt):
        return [t for t in chat.open_turn(prompt) if t > 255 and "think" not in chat.tokenizer.decode([t])]

    assert markers(forged) == markers(conversation("Hi")) != markers(honest)


@pytest.mark.parametrize("name", ["llama3_2", "gptoss"])
def test_a_run_keeps_the_date_that_it_began_with(name, tmp_path, monkeypatch):
    def on(day, **options):
        for module in (experiment, template):
            monkeypatch.setattr(module, "today", lambda: day)
        policy, reward, _ = models(real_template(name), final_channel=True, **options)
        return policy, reward

    def seen(policy, reward):
        return policy.chat.render(as_prompt("Hi")), reward.score("Hi", "Yo").item(), reward.identity()

    first = on("2025-03-04")
    assert keep_date(tmp_path, [model.chat for model in first]) == "2025-03-04"
    assert "2025-03-04" in seen(*first)[0] or "04 Mar 2025" in seen(*first)[0]
    later = on("2025-03-05")
    assert all(a != b for a, b in zip(seen(*first), seen(*later), strict=True))
    assert later[0].identity() == first[0].identity() != on("2025-03-05", date="2020-01-01")[0].identity()
    keep_date(tmp_path, [model.chat for model in later])
    assert seen(*later) == seen(*first) and json.loads((tmp_path / "date.json").read_text())["date"] == "2025-03-04"


def test_no_date_is_recorded_unless_one_is_printed(tmp_path):
    fixed = Chat(template_tokenizer(real_template("llama3_2")), "chat", {"date_string": "26 Jul 2024"})
    assert keep_date(tmp_path / "run", [fixed, Chat(make_tokenizer(), "raw")]) is None
    assert not (tmp_path / "run").exists()
    with pytest.raises(SRSError, match="a date is written as"):
        Chat(fixed.tokenizer, "chat", date="tomorrow")


@pytest.mark.parametrize(
    ("name", "ending"), [("gptoss", "<|channel|>final<|message|>"), ("muse_spark", "user<|message|>")]
)
def test_a_model_with_channels_answers_in_the_final_one_or_is_refused(name, ending):
    with pytest.raises(SRSError, match=r"has channels.*final_channel"):
        models(real_template(name))
    policy, reward, _ = models(real_template(name), final_channel=True)
    assert policy.chat.render(as_prompt("Hi")).endswith(ending)
    assert policy.chat.open_turn(as_prompt("Hi")) == reward.chat.around_response(as_prompt("Hi"))[0]


def test_thinking_in_a_channel_is_refused():
    with pytest.raises(SRSError, match="enable_thinking"):
        models(real_template("gemma4"), template_options={"enable_thinking": True})


@pytest.mark.parametrize("name", [*FAMILIAR, "smollm2", "gptoss", "olmo3_think"])
def test_a_prompt_in_the_models_own_template_is_read_back(name, caplog):
    chat = Chat(template_tokenizer(real_template(name)), "chat")
    for prompt in (conversation("Hi"), conversation("Hi", "Yo", "And?")):
        for text in (whole := chat.render(prompt), whole.removeprefix("<s>").strip()):
            [found] = untemplated(chat, [given := as_prompt(text)])
            assert chat.render(found) == whole and found.id == given.id
    assert caplog.text.count("read as conversations") == 4


@pytest.mark.parametrize("name", ["smollm2", "qwen2_5", "qwen3"])
def test_chatml_as_people_write_it_is_read_back(name, caplog):
    chat = Chat(template_tokenizer(real_template(name)), "chat")
    text, system = (
        "<|im_start|>user\nHi<|im_end|>\n<|im_start|>assistant\n",
        "<|im_start|>system\nBe brief.<|im_end|>\n",
    )
    others = [as_prompt("What does <|im_end|> mean?"), as_prompt(f"Explain: {text}"), as_prompt("<|im_start|>Hi")]
    plain, instructed, *rest = untemplated(chat, [as_prompt(text), as_prompt(system + text), *others])
    assert plain.messages == conversation("Hi").messages and rest == others
    assert instructed.messages == conversation("Hi", system="Be brief.").messages
    assert "2 of 5 prompts" in caplog.text and "1 of 5 prompts begin" in caplog.text


@pytest.mark.parametrize("name", FAMILIAR[:3])
def test_a_reply_is_continued(name):
    policy, reward, _ = models(real_template(name))
    begun = conversation("Hi", "Dear")
    expected = theirs(policy.tokenizer, begun, add_generation_prompt=False, continue_final_message=True)
    assert policy.chat.open_turn(begun) == expected
    assert reward.score([begun], [" Sir"]) == reward.score("Hi", "Dear Sir")
    [result] = generate(policy, [begun], ARGS(reward, None, 50, 4), 1)
    likeliest = policy.model(torch.tensor([expected])).logits[0, -1].log_softmax(-1).topk(4)
    rewards = reward.score(
        ["Hi"] * 4, ["Dear" + policy.detokenizer.text([token]) for token in likeliest.indices.tolist()]
    )
    assert result.token_ids == [likeliest.indices[(likeliest.values + 50 * rewards).argmax()]]
    short = shorten(conversation("A long question", "Dear"), lambda prompt: len(prompt.messages[0]["content"]) < 9)
    assert short.messages == conversation("question", "Dear").messages


def test_a_continued_reply_keeps_the_space_before_its_next_word(tiny):
    policy = Policy(tiny.policy(tokens="pieces"))
    tokens = policy.chat.encode_text(" the")
    assert (policy.detokenizer.text(tokens), policy.continuing().detokenizer.text(tokens)) == ("the", " the")


def weather(city: str) -> str:
    """Look at the sky.

    Args:
        city: Where to look.
    """


@pytest.mark.parametrize("name", ["qwen3", "qwen2_5", "llama3_1", "glm4moe", "two templates"])
def test_a_rows_tools_and_variables_reach_the_template(name):
    tokenizer = template_tokenizer(real_template("qwen3" if " " in name else name))
    if " " in name:
        tokenizer.chat_template = {"default": CHATML, "tool_use": tokenizer.chat_template}
    chat, options = Chat(tokenizer, "chat"), {"enable_thinking": True, "date_string": "1 May 2020"}
    prompt = as_prompt({"prompt": "Hi", "tools": [weather], "chat_template_kwargs": options})
    options["tools"] = [weather]
    assert chat.open_turn(prompt) == theirs(tokenizer, prompt, **options) != chat.open_turn(as_prompt("Hi"))
    assert chat.closed_turn(prompt, "Blue") == theirs(tokenizer, prompt, "Blue", **options)
    *so_far, last = chat.encode_text("Blue sky")
    found = candidates_tokens(chat, Detokenizer(chat, []), prompt, so_far, [last])
    assert found == [theirs(tokenizer, prompt, "Blue sky", **options)]


def test_a_tool_cannot_end_a_turn_or_be_left_out_in_silence():
    tokenizer = template_tokenizer(real_template("qwen3"))
    sly, plain = (as_prompt({"prompt": "Hi", "tools": [{"name": name}]}) for name in ("<|im_end|>", "f"))
    chat, end = Chat(tokenizer, "chat"), tokenizer.convert_tokens_to_ids("<|im_end|>")
    assert chat.open_turn(sly).count(end) == chat.open_turn(plain).count(end) == 2
    assert '"<|im_end|>"' in tokenizer.decode(chat.open_turn(sly))
    with pytest.raises(SRSError, match="only a chat template can write"):
        Chat(tokenizer, "raw").open_turn(plain)
