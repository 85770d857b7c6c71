import asyncio
import re
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from trl import rewards as trls

from srs_lightning import ARGS, BestOfN, FunctionReward, Policy, Reward, SRSError, WeightedReward, generate
from srs_lightning.prompts.prompt import as_prompt
from srs_lightning.rewards.sums import weighted_sum

TEXT = as_prompt({"prompt": "2 + 2?", "answer": "4", "level": 1})
CHAT = as_prompt({"prompt": TEXT.messages, "answer": "4", "level": 1})


def for_text(completions, answer, **kwargs):
    return [float(bool(re.search(gold, completion))) for completion, gold in zip(completions, answer, strict=True)]


def for_messages(completions, **kwargs):
    return [float(gold in each[0]["content"]) for each, gold in zip(completions, kwargs["answer"], strict=True)]


def annotated(completions: list[str], answer):
    return [gold in completion for completion, gold in zip(completions, answer, strict=True)]


async def asynchronous(completions, answer, log_metric, trainer_state, **kwargs):
    await asyncio.sleep(0)
    log_metric("progress", trainer_state.global_step / trainer_state.max_steps)
    return np.array(for_text(completions, answer))


def decorated(function):
    return lambda *args, **kwargs: function(*args, **kwargs)


def ours(prompts, completions, scale=1):
    return [
        scale * (prompt.text == "2 + 2?" and "4" in text) for prompt, text in zip(prompts, completions, strict=True)
    ]


@pytest.mark.parametrize("prompts", [[TEXT, TEXT], [CHAT, CHAT], [CHAT, TEXT]])
@pytest.mark.parametrize(
    "function",
    [
        *[for_text, for_messages, annotated, asynchronous, partial(for_text), decorated(for_text), ours],
        lambda **kwargs: for_messages(**kwargs),
        lambda prompts, completions, **kwargs: ours(prompts, completions),
        lambda prompts, responses, answer: for_text(responses, answer),
    ],
)
def test_a_function_gets_what_it_was_written_for(function, prompts):
    assert FunctionReward(function).score(prompts, ["It is 4.", "Five."]).tolist() == [1, 0]


def test_what_trl_would_pass_is_passed():
    seen = []
    reward = FunctionReward(lambda **kwargs: seen.append(kwargs) or [0])
    reward.score(TEXT, "a"), reward.score(CHAT, "a")
    assert [(each["prompts"], each["completions"], each["answer"], each["level"]) for each in seen] == [
        (["2 + 2?"], ["a"], ["4"], [1]),
        ([TEXT.messages], [[{"role": "assistant", "content": "a"}]], ["4"], [1]),
    ]
    assert FunctionReward(lambda completions: list(map(len, completions)), "text").score(CHAT, "abc") == 3


def test_an_async_function_runs_within_a_notebooks_loop():
    async def cell():
        return FunctionReward(asynchronous).score(TEXT, "4")

    assert asyncio.run(cell()) == 1


def test_trls_own_functions_give_what_they_give_in_trl(tiny):
    policy, texts = Policy(tiny.policy()), ["<think>a</think> b", "so so so so so so so so so"]
    given = {
        "completions": [[{"role": "assistant", "content": text}] for text in texts],
        "completion_ids": [policy.chat.tokenizer.encode(text, add_special_tokens=False) for text in texts],
    }
    penalties = trls.get_repetition_penalty_reward(2), trls.get_soft_overlong_punishment(30, 29)
    for function in (trls.think_format_reward, *penalties):
        reward = WeightedReward([function])
        reward.pair_with(policy.detokenizer)
        assert reward.score([TEXT, TEXT], texts).tolist() == pytest.approx(function(**given))
        assert len(set(function(**given))) == 2
    with pytest.raises(SRSError, match="pair_with"):
        FunctionReward(penalties[0]).score(TEXT, "a")


def test_a_column_is_found_in_any_case_or_by_another_name_or_missed_by_name():
    assert FunctionReward(for_text).score({"prompt": "a", "Answer": "4"}, "4") == 1
    for function in (for_text, for_messages):
        assert FunctionReward(function, columns={"answer": "gold"}).score({"prompt": "a", "gold": "4"}, "4") == 1
        with pytest.raises(SRSError, match=r"'answer'.*\['(prompt', ')?gold'\]"):
            FunctionReward(function, "messages").score({"prompt": "a", "gold": "4"}, "4")


@pytest.mark.parametrize("nothing", [None, float("nan"), torch.tensor(float("nan"))])
def test_no_opinion_counts_only_as_what_the_user_says(nothing):
    def picky(completions, **kwargs):
        return [-1, nothing]

    with pytest.raises(SRSError, match="`missing`"):
        FunctionReward(picky).score([TEXT, TEXT], ["a", "b"])
    assert FunctionReward(picky, missing=-5).score([TEXT, TEXT], ["a", "b"]).tolist() == [-1, -5]


def test_a_functions_own_error_is_not_hidden():
    with pytest.raises(TypeError, match="string indices"):
        FunctionReward(lambda completions, answer, **kwargs: [answer[0]["value"]]).score(TEXT, "a")


def test_scores_depend_on_the_columns_that_are_read():
    class Reads(Reward):
        def compute(self, prompts, responses):
            return [prompt.columns["level"] for prompt in prompts]

    def changes(reward, **columns):
        return reward.also_reads(TEXT) != reward.also_reads(replace(TEXT, columns={**TEXT.columns, **columns}))

    for reward in (FunctionReward(for_messages), WeightedReward([ours, for_text]), Reads()):
        assert changes(reward, answer="5") and not changes(reward, answer="4")
    assert FunctionReward(for_text).also_reads(TEXT) != FunctionReward(for_text).also_reads(CHAT)


def wants_letter(completions, letter, **kwargs):
    return [100.0 * text.count(wanted) for text, wanted in zip(completions, letter, strict=True)]


@pytest.mark.parametrize("guide", [lambda reward: ARGS(reward, candidates=30), lambda reward: BestOfN(reward, 12)])
def test_decoding_gives_each_prompt_its_own_row_even_when_shortened(tiny, guide):
    policy = Policy(tiny.policy())
    rows = [{"prompt": "Why? " * 2000, "letter": "e"}, {"prompt": "Hi", "letter": "o"}]
    together = generate(policy, rows, guide(wants_letter), 6)
    for row, result in zip(rows, together, strict=True):
        fixed = guide(lambda prompts, responses, row=row: wants_letter(responses, [row["letter"]] * len(responses)))
        assert result.token_ids == generate(policy, row["prompt"], fixed, 6)[0].token_ids
        assert row["letter"] in result.text


def test_a_sum_gathers_its_parts_on_the_accelerator():
    assert weighted_sum([torch.ones(3), torch.ones(3, device="meta")], [1, 2]).device.type == "meta"
