"""Steer, the KL that each guide spends, calibration to a budget, and choosing among whole responses."""

import math
import pickle
from collections import Counter

import oracles
import pytest
import torch
from plugins import length
from steering import random_steer
from tiny_models import PROMPTS

from srs_lightning import (
    ARGS,
    CD,
    SRS,
    BestOfN,
    Policy,
    SRSError,
    Steer,
    calibrate,
    generate,
    kl_divergence,
    tilted_policy,
)
from srs_lightning.decoding.calibration import OutOfReachError, find_strength
from srs_lightning.decoding.repetition import loops


@pytest.fixture(scope="module")
def policy(tiny):
    return Policy(tiny.policy())


@pytest.fixture(scope="module")
def q():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return torch.nn.Linear(32, 1).requires_grad_(False)


def steered_logits(policy, guide, tokens):
    state, output = oracles.last_state(policy.model, tokens), policy.model.lm_head
    return output(state), output(state + guide.strength * guide.head.matrix @ state)


@pytest.mark.parametrize("temperature", [None, 0.7])
def test_steer_and_its_records_match_the_oracle(policy, temperature):
    guide, options = random_steer(policy, 0.6), {"sample": True, "temperature": temperature} if temperature else {}
    results = generate(policy, PROMPTS * 4, guide, 9, measure_kl=True, explain=True, **options)
    for prompt, result in zip(PROMPTS * 4, results, strict=True):
        context, kl, log_probs, departures = oracles.chat_tokens(policy.tokenizer, prompt), 0, [], []
        for position, token in enumerate(result.token_ids):
            base, steered = steered_logits(policy, guide, context + result.token_ids[:position])
            assert temperature or token == steered.argmax()
            kl += kl_divergence(*((logits / (temperature or 1)).softmax(-1) for logits in (steered, base)))
            log_probs.append(base.log_softmax(-1)[token].item())
            departures += [(position, token)] * bool(token != base.argmax())
        assert result.kl == pytest.approx(float(kl), abs=1e-3) and result.log_probs == pytest.approx(
            log_probs, abs=1e-3
        )
        assert [(step.position, step.candidates[step.chosen].token_id) for step in result.departures] == departures
        assert result.deviations == len(departures)


def test_a_steer_head_can_be_shared_and_knows_its_policy(tiny, policy, tmp_path):
    guide = random_steer(policy).at(0.3)
    expected = generate(policy, PROMPTS, guide, 5)
    guide.save_pretrained(tmp_path)
    for other in (Steer.from_pretrained(tmp_path), pickle.loads(pickle.dumps(guide))):
        assert generate(policy, PROMPTS, other, 5) == expected
    assert [r.token_ids for r in generate(policy, PROMPTS, guide.at(0), 5)] == [
        r.token_ids for r in generate(policy, PROMPTS, None, 5)
    ]
    with pytest.raises(SRSError, match="another policy"):
        generate(Policy(tiny.policy(seed=5)), PROMPTS, guide, 2)
    with pytest.raises(SRSError, match=r"Steer\.from_pretrained"):
        CD.from_pretrained(tmp_path)


def test_a_sampled_guides_kl_is_that_of_all_its_responses(policy, q):
    """Three candidates for three steps make few enough responses to list."""
    context, ends = oracles.chat_tokens(policy.tokenizer, "Hi"), policy.detokenizer.end_tokens

    def responses(so_far, ours, base):
        if len(so_far) == 3 or set(so_far) & ends:
            return {tuple(so_far): (ours, base)}
        logits = policy.model.lm_head(oracles.last_state(policy.model, context + so_far))
        probabilities, tokens = logits.softmax(-1).topk(3)
        values = torch.cat([q(oracles.last_state(policy.model, [*context, *so_far, t])) for t in tokens.tolist()])
        tilted, truncated = tilted_policy(probabilities, values, 2), probabilities / probabilities.sum()
        steps = zip(tokens.tolist(), tilted.tolist(), truncated.tolist(), strict=True)
        return {k: v for t, p, b in steps for k, v in responses([*so_far, t], ours * p, base * b).items()}

    exact = responses([], 1.0, 1.0)
    results = generate(policy, ["Hi"] * 400, CD(q, 2, 3), 3, 400, sample=True, measure_kl=True)
    for result in results:
        ours, base = exact[tuple(result.token_ids)]
        assert result.log_ratio == pytest.approx(math.log(ours / base), abs=1e-3)
    spent = torch.tensor([result.kl for result in results])
    truth = sum(ours * math.log(ours / base) for ours, base in exact.values())
    assert abs(spent.mean() - truth) < 4 * spent.std() / 20 < 0.1 * truth


@pytest.mark.parametrize("options", [{}, {"sample": True, "temperature": 0.7}])
def test_guides_spend_nothing_at_strength_zero(policy, q, options):
    for guide in (None, CD(q, 0), ARGS(length, SRS(), 0, min_p=0.3), random_steer(policy, 0)):
        assert max(result.kl for result in generate(policy, PROMPTS, guide, 4, measure_kl=True, **options)) < 1e-4


def test_the_bound_of_best_of_n_holds_and_is_tight_on_many_outcomes():
    below = torch.linspace(0, 1, 2001, dtype=torch.float64)
    for count in (1, 2, 8):
        exact = kl_divergence((below**count).diff(), below.diff())
        bound = BestOfN(length, count).choice_kl(torch.zeros(count, dtype=torch.float64))
        assert exact - 1e-9 <= bound < exact + 1e-3


@pytest.mark.parametrize("kind", ["steer", "cd", "args", "soft"])
def test_calibration_spends_the_budget(policy, q, kind):
    guide = {"steer": random_steer(policy), "cd": CD(q), "args": ARGS(length, SRS()), "soft": BestOfN(length, 8)}[kind]
    before, budget = guide.strength, 0.05 if kind == "soft" else 0.2
    strength = calibrate(policy, PROMPTS * 2, guide, kl=budget, max_new_tokens=10)
    results = generate(policy, PROMPTS * 2, guide.at(strength), 10, measure_kl=True)
    assert sum(r.kl for r in results) / sum(len(r.token_ids) for r in results) == pytest.approx(budget, rel=0.15)
    assert guide.strength == before


@pytest.mark.parametrize("scale", [1e-4, 1, 3e3])
@pytest.mark.parametrize("curve", [lambda x: x * x, lambda x: x / (1 + x), lambda x: 0.1 + x**3])
def test_the_search_finds_strengths_of_any_scale(curve, scale):
    assert curve(scale * find_strength(lambda strength: curve(scale * strength), 0.25)) == pytest.approx(0.25, rel=0.04)


def test_a_budget_out_of_reach_names_the_nearest(policy, q):
    with pytest.raises(OutOfReachError, match=r"the most that this guide spends is 0\.99"):
        find_strength(lambda strength: strength / (1 + strength), 2)
    with pytest.raises(SRSError, match="spends is 0,"):
        calibrate(policy, "Hi", ARGS(lambda prompts, texts: [1.0] * len(texts)), max_new_tokens=2)
    with pytest.raises(SRSError, match="top_p alone spends"):
        calibrate(policy, "Hi", CD(q), kl=0.01, sample=True, top_k=2, max_new_tokens=2)
    with pytest.raises(SRSError, match="the samples of its guide spend") as refused:
        calibrate(policy, PROMPTS, BestOfN(length, 2, random_steer(policy).at(3)), kl=0.001, max_new_tokens=4)
    assert str(pickle.loads(pickle.dumps(refused.value))) == str(refused.value)


def test_calibration_takes_the_options_that_generate_is_given(policy):
    found = [calibrate(policy, "Hi", random_steer(policy), max_new_tokens=4, measure_kl=each) for each in (True, False)]
    assert found == [calibrate(policy, "Hi", random_steer(policy), max_new_tokens=4)] * 2


@pytest.mark.parametrize("kind", ["steer", "cd", "args"])
def test_best_of_n_takes_any_guide_as_its_proposal(policy, q, kind):
    guide = {"steer": random_steer(policy), "cd": CD(q), "args": ARGS(length)}[kind]
    best = generate(policy, PROMPTS, BestOfN(length, 3, guide=guide), 6)
    for prompt, chosen in zip(PROMPTS, best, strict=True):
        samples = generate(policy, [prompt] * 3, guide, 6, sample=True)
        assert chosen.token_ids == max(samples, key=lambda sample: len(sample.text)).token_ids


def test_the_soft_choice_is_the_tilted_policy(policy):
    guide, rewards, uniform = BestOfN(length, 4, shaper=SRS(), strength=0.5), [1.0, 4.0, 2.0, 3.0], torch.ones(4) / 4
    expected = tilted_policy(uniform, SRS()(rewards, 0.5), 0.5)
    weights = guide.weights(torch.tensor(rewards))
    assert weights.tolist() == pytest.approx(expected.tolist(), abs=1e-6)
    assert guide.choice_kl(weights) == pytest.approx(kl_divergence(expected, uniform).item(), abs=1e-6)
    [sample] = generate(policy, "Hi", None, 1)
    group = [type(sample)("x" * int(4 * reward)) for reward in rewards]
    prompts = [oracles.as_prompt("Hi")] * 1500
    drawn = Counter(len(response.text) / 4 for response in guide.select(prompts, [group] * 1500, seed=0))
    assert [drawn[reward] / 1500 for reward in rewards] == pytest.approx(expected.tolist(), abs=0.04)


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: BestOfN(length, 2, shaper=SRS()), "give a strength"),
        (lambda: BestOfN(length, 2, guide=BestOfN(length, 2)), "chooses its tokens"),
        (lambda: Steer("last.ckpt"), "from_checkpoint"),
        (lambda: find_strength(abs, 0), "kl must be"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(SRSError, match=cause):
        call()


def test_loops_are_counted_on_tokens():
    assert loops([7, 8, 9] * 6) and loops([*range(16), *[5] * 16])
    assert not any(map(loops, ([], [1], [*range(32)], [*range(20), *range(6), 40, 41])))
