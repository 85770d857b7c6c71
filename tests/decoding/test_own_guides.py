"""A guide of one's own: looking ahead, forcing tokens, and the KL that it is given."""

import math

import numpy as np
import oracles
import pytest
import torch
from manual import guides
from plugins import length
from tiny_models import PROMPTS

from srs_lightning import BestOfN, FunctionReward, Guide, Policy, SRSError, TokenSampler, calibrate, generate
from srs_lightning.decoding.sampling import Sampling
from srs_lightning.files import seed_from

REWARD = FunctionReward(length)


@pytest.fixture(scope="module")
def policy(tiny):
    return Policy(tiny.policy())


def adjusting(adjust, **attributes):
    sampler = type("Sampler", (TokenSampler,), {"adjust": adjust})
    return type("Own", (Guide,), {"token_sampler": lambda self, context: sampler(context), **attributes})()


@torch.no_grad()
def next_logits(policy, prompt, response):
    tokens = oracles.chat_tokens(policy.tokenizer, prompt) + response
    return policy.model(input_ids=torch.tensor([tokens]), use_cache=False).logits[:, -1]


def blockwise_oracle(policy, prompt, n, block, most):
    """The response, its number of blocks, and how many tokens after the prompt the search has to run."""
    stream, ends = np.random.default_rng(seed_from(0, oracles.as_prompt(prompt).id, 0)), policy.detokenizer.end_tokens
    response, blocks, tokens_run = [], 0, 0
    while len(response) < most and not ends & set(response):
        trials = [[] for _ in range(n)]
        for _ in range(min(block, most - len(response))):
            for trial in (trial for trial in trials if not ends & set(trial)):
                trial.append(Sampling().draw(next_logits(policy, prompt, response + trial), [stream]).item())
        best = max(trials, key=lambda trial: len(policy.detokenizer.text(response + trial)))
        for _ in best:  # a forced step draws too
            Sampling().draw(next_logits(policy, prompt, []), [stream])
        tokens_run += sum(len(trial) - 1 for trial in trials) + bool(response)
        response, blocks = response + best, blocks + 1
    return response, blocks, tokens_run


@pytest.mark.parametrize("architecture", ["llama", "mamba"])
def test_the_manuals_search_matches_the_oracle_and_runs_no_token_twice(tiny, architecture):
    policy, guide = Policy(tiny.policy(architecture)), guides().BlockwiseBestOfN(3, 4, REWARD)
    results = generate(policy, PROMPTS, guide, 10, measure_kl=True)
    for prompt, result in zip(PROMPTS, results, strict=True):
        response, blocks, tokens_run = blockwise_oracle(policy, prompt, 3, 4, 10)
        assert result.token_ids == response
        assert result.kl == pytest.approx(blocks * (math.log(3) - 2 / 3)) and result.kl_is_bound
        steps = [next_logits(policy, prompt, response[:i]).log_softmax(-1)[0, t] for i, t in enumerate(response)]
        assert result.log_probs == pytest.approx(list(map(float, steps)), abs=1e-3)
        before = policy.tokens_run
        assert generate(policy, prompt, guide, 10)[0].token_ids == response
        assert policy.tokens_run - before == len(oracles.chat_tokens(policy.tokenizer, prompt)) + tokens_run


def test_a_look_ahead_from_given_tokens_is_greedy_stops_as_responses_do_and_changes_nothing(policy):
    seen = []

    def adjust(sampler, logits, sequences):
        first = logits.topk(2).indices
        for sequence, group in zip(sequences, sampler.look_ahead(sequences, 2, 9, first), strict=True):
            seen.append((sampler.prompt_of(sequence).text, list(sequence.result.token_ids), group))
        return logits

    stop = generate(policy, "Hi", None, 6)[0].text[-1]
    plain = generate(policy, ["Hi", "Why so?"], None, 6, stop=stop)
    ours = generate(policy, ["Hi", "Why so?"], adjusting(adjust), 6, stop=stop, measure_kl=True)
    assert [(r.token_ids, r.kl, r.kl_is_bound) for r in ours] == [(r.token_ids, 0, False) for r in plain]
    for prompt, so_far, (likeliest, second) in seen:
        whole = plain[prompt != "Hi"]
        assert so_far + likeliest.token_ids == whole.token_ids
        assert (likeliest.text, likeliest.finished) == (whole.text, whole.finished)
        assert second.token_ids[0] == next_logits(policy, prompt, so_far).topk(2).indices[0, 1]


def forcing_by_scores(value):
    def adjust(sampler, logits, sequences):
        logits[:, 200] += value
        return logits

    return adjusting(adjust, strength=1.0)


def forcing(**stated):
    def adjust(sampler, logits, sequences):
        for sequence in sequences:
            sampler.force(sequence, [200], **stated)
        return logits

    return adjusting(adjust)


@pytest.mark.parametrize(
    ("guide", "kl", "is_bound"),
    [
        (forcing(), None, False),
        (forcing(kl=0.5), 1.5, False),
        (forcing(kl_bound=0.25), 0.75, True),
        (forcing_by_scores(100), None, False),
        (forcing_by_scores(math.inf), None, False),
        (BestOfN(REWARD, 2, guide=forcing(kl=0.5)), None, False),
    ],
)
def test_forced_tokens_have_the_kl_that_was_stated_or_none(policy, guide, kl, is_bound):
    [result] = generate(policy, "Hi", guide, 3, sample=True, measure_kl=True)
    assert (result.token_ids, result.kl, result.kl_is_bound) == ([200] * 3, kl, is_bound)


def test_logits_may_be_changed_in_place(policy):
    [result] = generate(policy, "Hi", forcing_by_scores(8), 1, measure_kl=True)
    base = next_logits(policy, "Hi", [])[0]
    steered = base + 8 * (torch.arange(len(base)) == 200)
    expected = (steered.softmax(-1) * (steered.log_softmax(-1) - base.log_softmax(-1))).sum()
    assert result.kl == pytest.approx(expected.item(), abs=1e-3)
    assert result.log_probs == pytest.approx([base.log_softmax(-1)[result.token_ids[0]].item()], abs=1e-3)


def test_scores_that_rest_on_a_sampled_look_ahead_give_a_bound(policy):
    def adjust(sampler, logits, sequences):
        for row, [trial] in zip(logits, sampler.look_ahead(sequences, 1, 1), strict=True):
            row[trial.token_ids] += 5
        return logits

    assert generate(policy, "Hi", adjusting(adjust), 2, sample=True, measure_kl=True)[0].kl_is_bound
    assert not generate(policy, "Hi", adjusting(adjust), 2, measure_kl=True)[0].kl_is_bound


@pytest.mark.parametrize(
    ("adjust", "cause"),
    [
        (lambda sampler, logits, sequences: None, "must return scores"),
        (lambda sampler, logits, sequences: logits - math.inf, "Sampler.adjust gave NaN, or −inf"),
        (lambda sampler, logits, sequences: logits * math.nan, "Sampler.adjust gave NaN"),
        (lambda sampler, logits, sequences: sampler.look_ahead(sequences, 2, 2, [[1]]), "first_tokens has the shape"),
        (lambda sampler, logits, sequences: sampler.force(sequences[0], [-1]) or logits, "has no token -1"),
    ],
)
def test_a_faulty_sampler_is_named(policy, adjust, cause):
    with pytest.raises(SRSError, match=cause):
        generate(policy, "Hi", adjusting(adjust), 2)


def test_a_guide_without_a_kl_is_not_calibrated(policy):
    with pytest.raises(SRSError, match="states no KL"):
        calibrate(policy, "Hi", forcing_by_scores(100), max_new_tokens=2)
