from functools import partial
from types import SimpleNamespace

import numpy as np
import oracles
import pytest
import torch
from tiny_models import OTHER_TEMPLATE, PROMPTS
from torch.utils._python_dispatch import TorchDispatchMode

from srs_lightning import (
    ARGS,
    CD,
    SRS,
    BestOfN,
    Cap,
    HardSRS,
    Mean,
    Meanstd,
    Minmax,
    NoisyReward,
    Policy,
    RewardModel,
    SRSError,
    Vanilla,
    WeightedReward,
    generate,
)
from srs_lightning.decoding import generation
from srs_lightning.decoding.guide import Guide
from srs_lightning.decoding.sampling import Sampling, best_token
from srs_lightning.decoding.sequences import DecodeContext, SamplingParams
from srs_lightning.engine import prepacking, self_check
from srs_lightning.engine.batching import Batcher
from srs_lightning.engine.branching import BranchingCache
from srs_lightning.files import seed_from
from srs_lightning.prompts.prompt import as_prompts

FAST = ["llama", "qwen2", "qwen3", "mistral", "gemma2", "gemma3_text", "gpt2", "opt"]
CASES = [*((name, "sdpa") for name in FAST), ("llama", "eager"), ("gemma2", "eager")]


def load(tiny, architecture, kernel):
    policy = Policy(tiny.policy(architecture), attn_implementation=kernel)
    return policy, RewardModel(tiny.reward(architecture), attn_implementation=kernel)


def random_q(policy):
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(policy.hidden_size, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))


def tokens(policy, guide, prompts=PROMPTS, steps=10, **options):
    return [result.token_ids for result in generate(policy, prompts, guide, steps, **options)]


@pytest.fixture(scope="module")
def policy(tiny):
    return Policy(tiny.policy())


@pytest.fixture(scope="module")
def reward(tiny):
    return RewardModel(tiny.reward())


@pytest.mark.parametrize(("architecture", "kernel"), CASES)
def test_guides_match_the_oracle_on_the_fast_path(tiny, architecture, kernel):
    policy, reward = load(tiny, architecture, kernel)
    assert policy.backbone.why_no_branching is None and reward.backbone.why_no_branching is None
    reward_of, q = oracles.reward_of_ids(reward, "<|im_end|>\n"), random_q(policy)
    steered, controlled = tokens(policy, ARGS(reward, SRS(), 3, 4)), tokens(policy, CD(q, 20, 4))
    assert steered == [oracles.args(policy, prompt, reward_of, SRS(), 3) for prompt in PROMPTS]
    assert controlled == [oracles.cd(policy, prompt, q, 20) for prompt in PROMPTS]
    assert tokens(policy, None) not in (steered, controlled)


def test_the_oracle_cases_include_early_and_late_endings(policy, reward):
    results = generate(policy, PROMPTS, ARGS(reward, SRS(), 3, 4), 10)
    assert {result.finished for result in results} == {True, False}
    assert all(result.finished == (result.token_ids[-1] in policy.detokenizer.end_tokens) for result in results)


@pytest.mark.parametrize("architecture", ["bloom", "mamba", "llama4_text"])
def test_a_model_that_cannot_branch_matches_the_oracle_on_its_own_cache(tiny, reward, architecture):
    policy = Policy(tiny.policy(architecture))
    assert policy.backbone.why_no_branching and policy.backbone.cache_support
    scorer = RewardModel(tiny.reward("bloom"))
    reward_of, q = oracles.reward_of_ids(scorer, "<|im_end|>\n"), random_q(policy)
    assert tokens(policy, ARGS(scorer, None, 3, 4), steps=4) == [
        oracles.args(policy, prompt, reward_of, None, 3, steps=4) for prompt in PROMPTS
    ]
    assert tokens(policy, CD(q, 20, 4), steps=4) == [oracles.cd(policy, prompt, q, 20, steps=4) for prompt in PROMPTS]


def test_a_cache_that_disagrees_at_load_is_not_used(tiny, monkeypatch):
    read = BranchingCache.read
    monkeypatch.setattr(BranchingCache, "read", lambda self, trees: read(self, trees) * 1.01)
    assert "differed from recomputation" in Policy(tiny.policy()).backbone.why_no_branching


class TF32(TorchDispatchMode):
    """Matmuls read 10 bits of each mantissa, as on a GPU after `torch.set_float32_matmul_precision("high")`."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.overloadpacket.__name__ in ("mm", "matmul", "linear", "addmm", "bmm") and args[0].dtype == torch.float32:
            args = [
                each if each is None else ((each.view(torch.int32) + 4096) & -8192).view(each.dtype) for each in args
            ]
        return op(*args, **kwargs or {})


@pytest.mark.parametrize("rounding", [TF32, partial(torch.autocast, "cpu")])
def test_matmuls_that_round_float32_do_not_fail_the_check_at_load(tiny, monkeypatch, rounding):
    with rounding():
        backbone = Policy(tiny.policy()).backbone
        assert backbone.why_no_branching is None and self_check.tolerance(backbone.decoder) > 2e-4
        read = BranchingCache.read
        monkeypatch.setattr(BranchingCache, "read", lambda self, trees: read(self, trees) * 1.2)
        assert "differed from recomputation" in Policy(tiny.policy()).backbone.why_no_branching


@pytest.mark.parametrize("architecture", ["llama", "gemma2", "gpt2", "opt", "granite", "bloom"])
def test_strength_zero_is_transformers_greedy(tiny, reward, architecture):
    policy = Policy(tiny.policy(architecture))
    expected, log_probs = [], []
    for prompt in PROMPTS:
        context = torch.tensor([oracles.chat_tokens(policy.tokenizer, prompt)])
        mask = torch.ones_like(context)
        whole = policy.model.generate(context, attention_mask=mask, do_sample=False, max_new_tokens=10)
        expected.append(whole[0, context.shape[1] :].tolist())
        steps = policy.model(whole).logits[0, context.shape[1] - 1 : -1].log_softmax(-1)
        log_probs += steps[range(len(steps)), expected[-1]].tolist()
    for guide in (None, ARGS(reward, SRS(), 0), CD(random_q(policy), 0)):
        results = generate(policy, PROMPTS, guide, 10)
        assert [result.token_ids for result in results] == expected
        assert [p for result in results for p in result.log_probs] == pytest.approx(log_probs, abs=1e-4)
        assert all(result.deviation == 0 for result in results)


@pytest.mark.parametrize("shaper", [None, Minmax(2), Meanstd(), Cap(0.5), Mean(), HardSRS(2), SRS(0.3)])
def test_every_shaper_matches_the_oracle(policy, reward, shaper):
    reward_of = oracles.reward_of_ids(reward, "<|im_end|>\n")
    expected = [oracles.args(policy, prompt, reward_of, shaper, 1) for prompt in PROMPTS]
    assert tokens(policy, ARGS(reward, shaper, 1, 4)) == expected


def pruning(values, min_p, counts):
    """An oracle's `values`, of those candidates alone that are at least `min_p` times as likely as the first."""

    def pruned(context, response, candidates, probabilities):
        counts.append(count := int((probabilities >= min_p * probabilities[0]).sum()))
        kept = values(context, response, candidates[:count], probabilities[:count])
        return torch.cat([kept, torch.full([len(candidates) - count], -torch.inf)])

    return pruned


@pytest.mark.parametrize(
    ("shaper", "tokenizer"), [(Vanilla(), "pieces"), (SRS(2), "bytes"), (Meanstd(), "pieces"), (Minmax(1), "bytes")]
)
def test_pruned_args_matches_an_oracle_that_prunes(tiny, policy, shaper, tokenizer):
    reward, counts = RewardModel(tiny.reward(tokens=tokenizer)), []

    def oracle(prompt):
        def values(context, response, candidates, probabilities):
            texts = [policy.detokenizer.text([*response, token]) for token in candidates]
            if tokenizer == "pieces":
                return shaper(reward.score([prompt] * len(texts), texts), 3, probabilities)
            of_ids = oracles.reward_of_ids(reward, "<|im_end|>\n")
            return shaper(
                [of_ids(prompt, policy.detokenizer.without_end([*response, t])) for t in candidates], 3, probabilities
            )

        return oracles.decode(policy, prompt, pruning(values, 0.4, counts), 3, 6, 8)

    pruned = tokens(policy, ARGS(reward, shaper, 3, 6, min_p=0.4), steps=8)
    assert pruned == list(map(oracle, PROMPTS)) != tokens(policy, ARGS(reward, shaper, 3, 6), steps=8)
    assert {1, 2, 6} <= set(counts)


@pytest.mark.parametrize("architecture", ["llama", "mamba"])
def test_pruned_cd_matches_an_oracle_that_prunes_and_runs_only_what_is_kept(tiny, architecture):
    policy, counts = Policy(tiny.policy(architecture)), []
    q = random_q(policy)

    def values(context, response, candidates, probabilities):
        return torch.cat([q(oracles.last_state(policy.model, [*context, *response, token])) for token in candidates])

    expected = [oracles.decode(policy, prompt, pruning(values, 0.4, counts), 20, 6, 8) for prompt in PROMPTS]
    assert tokens(policy, CD(q, 20, 6, min_p=0.4), steps=8) == expected and len(set(counts)) > 2
    assert policy.backbone.tokens_run == sum(counts) + sum(
        len(oracles.chat_tokens(policy.tokenizer, p)) for p in PROMPTS
    )


@pytest.mark.parametrize("sample", [False, True])
def test_a_lone_candidate_is_not_scored(policy, sample):
    def never(prompts, responses):
        raise AssertionError

    assert tokens(policy, ARGS(never, None, 3, 4, min_p=1), sample=sample) == tokens(policy, None)


class Undefined(Vanilla):
    def shape(self, rewards, strength, weights):
        return rewards * torch.nan


@pytest.mark.parametrize(("min_p", "sample"), [(None, False), (0.4, True)])
def test_nan_from_any_model_is_refused(tiny, policy, min_p, sample):
    q, broken, reward = random_q(policy), Policy(tiny.policy()), RewardModel(tiny.reward())
    for weight in (q[0].weight, broken.model.lm_head.weight, reward.model.score.weight):
        weight.data[-1] = torch.nan
    for writer, guide, cause in [
        (policy, CD(q, 1, 4, min_p=min_p), "Q head gave NaN"),
        (policy, ARGS(reward, SRS(), 1, 4, min_p=min_p), "reward .* gave NaN"),
        (policy, ARGS(vowels, Undefined(), min_p=min_p), "shaper Undefined gave NaN"),
        (broken, None, "NaN logits"),
        (broken, ARGS(vowels, min_p=min_p), "NaN logits"),
    ]:
        with pytest.raises(SRSError, match=cause):
            tokens(writer, guide, sample=sample)


@pytest.mark.parametrize("size", [1, 256, 257, 1024, 1000])
def test_the_best_token_is_the_first_of_equals(size):
    scores = torch.randint(60, (50, size), generator=torch.Generator().manual_seed(0)).float()
    scores[0, -1] = 99
    assert torch.equal(best_token(scores), scores.argmax(-1))


def test_a_safe_lead_skips_the_reward(policy):
    def calls_made(shaper):
        calls = []
        guide = ARGS(lambda prompts, responses: calls.extend(responses) or [0] * len(responses), shaper, 1, 4)
        return tokens(policy, guide), len(calls)

    (skipping, few), (plain, many) = calls_made(SRS(0.3)), calls_made(None)
    assert skipping == plain and 0 < few < many == 4 * sum(map(len, plain))


def test_raw_ids_follow_the_released_code(tiny, policy):
    reward = RewardModel(tiny.reward(template=OTHER_TEMPLATE))

    def values(context, response, candidates, probabilities):
        return torch.cat(
            [reward.model.score(oracles.last_state(reward.model, [*context, *response, t])) for t in candidates]
        )

    assert tokens(policy, ARGS(reward, None, 3, 4, raw_ids=True)) == [
        oracles.decode(policy, p, values, 3, 4, 10) for p in PROMPTS
    ]
    with pytest.raises(SRSError, match="raw_ids needs"):
        tokens(policy, ARGS(RewardModel(tiny.reward(tokens="pieces")), raw_ids=True))


@pytest.mark.parametrize(("packed", "compile"), [(True, False), (True, True), (False, True)])
def test_packed_and_compiled_layers_change_nothing(tiny, monkeypatch, packed, compile):
    """Gemma runs its own code, of which only the MLPs and norms are compiled."""
    monkeypatch.setattr(prepacking, "_FEWEST_WEIGHTS", 0 if packed else torch.inf)
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="eager"))
    architecture = "gemma3_text" if compile else "opt"
    policy = Policy(tiny.policy(architecture), compile=compile)
    q, plain = random_q(policy), Policy(tiny.policy(architecture))
    assert tokens(policy, CD(q, 20, 4)) == [oracles.cd(plain, prompt, q, 20) for prompt in PROMPTS]
    assert not any("forward" in vars(module) for module in policy.model.modules())


def test_another_template_stays_on_the_fast_path(tiny, policy, caplog):
    caplog.set_level("INFO")
    reward = RewardModel(tiny.reward(template=OTHER_TEMPLATE))
    expected = [oracles.args(policy, p, oracles.reward_of_ids(reward, "<|im_end|>!?"), None, 3) for p in PROMPTS]
    assert tokens(policy, ARGS(reward, None, 3, 4)) == expected
    assert "slower" not in caplog.text


def vowels(prompts, responses):
    return [
        sum(map(response.count, "aeiou")) - len(prompt.text) / 9
        for prompt, response in zip(prompts, responses, strict=True)
    ]


@pytest.mark.parametrize(
    "make",
    [
        lambda tiny: RewardModel(tiny.reward(tokens="pieces")),
        lambda tiny: RewardModel(tiny.ultrarm()),
        lambda tiny: RewardModel(tiny.encoder_reward("bert")),
        lambda tiny: RewardModel(tiny.encoder_reward("deberta-v2", num_labels=3), label=2, format="pair"),
        lambda tiny: vowels,
        lambda tiny: WeightedReward([RewardModel(tiny.reward(tokens="pieces"))], [-2]),
        lambda tiny: NoisyReward(RewardModel(tiny.encoder_reward("bert"))),
    ],
    ids=["other tokenizer", "ultrarm", "bert", "deberta label", "function", "weighted", "noisy"],
)
def test_rewards_that_read_text_match_the_oracle(tiny, policy, make):
    guide = ARGS(make(tiny), None, 3, 4)
    reward_of = oracles.reward_of_text(policy, lambda prompt, text: guide.reward.score([prompt], [text]))
    expected = [oracles.args(policy, prompt, reward_of, None, 3, steps=6) for prompt in PROMPTS]
    assert tokens(policy, guide, steps=6, batch_size=3) == expected != tokens(policy, None, steps=6)


def test_a_weighted_sum_mixes_fast_and_slow_parts(policy, reward):
    by_ids = oracles.reward_of_ids(reward, "<|im_end|>\n")
    by_text = oracles.reward_of_text(policy, lambda prompt, text: vowels(as_prompts(prompt), [text])[0])
    expected = [oracles.args(policy, p, lambda *a: by_ids(*a) / 2 + 2 * by_text(*a), SRS(), 1) for p in PROMPTS]
    assert tokens(policy, ARGS(WeightedReward([reward, vowels], [0.5, 2]), SRS(), 1, 4)) == expected


@pytest.mark.parametrize("sample", [False, True])
def test_batching_changes_nothing(policy, reward, sample):
    guides = [None, ARGS(reward, SRS(2), 1), CD(random_q(policy), 9, 4, sample_candidates=True), BestOfN(reward, 20)]
    for guide in guides:
        together = tokens(policy, guide, sample=sample)
        apart = {"batch_size": 1} if sample else {"token_budget": 120}
        assert tokens(policy, guide, PROMPTS[::-1], sample=sample, **apart)[::-1] == together


@pytest.mark.parametrize(("architecture", "keep_states"), [("llama", True), ("gpt2", False)])
def test_a_finished_row_takes_the_next_prompt_and_changes_no_response(tiny, monkeypatch, architecture, keep_states):
    policy, prompts = Policy(tiny.policy(architecture)), as_prompts([*PROMPTS, *PROMPTS[:2], "a", "b c"])
    policy.detokenizer.end_tokens = frozenset(range(0, len(policy.tokenizer), 5))
    params, read, rows = SamplingParams(12, Sampling(), keep_states=keep_states), BranchingCache.read, []
    policy.backbone.runner(1)
    monkeypatch.setattr(BranchingCache, "read", lambda self, trees: rows.append(len(trees)) or read(self, trees))

    def sampled(size):
        rows.clear()
        return [
            each for group in generation.sample_groups(policy, prompts, 2, params, Batcher(size), 0) for each in group
        ]

    refilled, steps_refilled = sampled(3), len(rows)
    assert max(rows) == 3
    monkeypatch.setattr(generation, "_QUEUED_BATCHES", 1)
    for ours, alone in zip(refilled, sampled(1), strict=True):
        assert ours.token_ids == alone.token_ids and ours.log_probs == pytest.approx(alone.log_probs, abs=1e-4)
        assert not keep_states or torch.allclose(ours.states, alone.states, atol=1e-4)
    sampled(3)
    assert keep_states or steps_refilled < len(rows)


def test_a_sampler_that_we_did_not_write_keeps_its_prompts_rows(reward):
    class Own(Guide):
        def token_sampler(self, context):
            return super().token_sampler(context)

    assert BestOfN(reward).shares_rows
    assert not any(guide.shares_rows for guide in (Own(), BestOfN(reward, guide=Own()), ARGS(reward)))


def test_drawn_candidates_are_the_best_after_each_streams_gumbel_noise(policy):
    guide = CD(random_q(policy), 50, 4, sample_candidates=True)
    [result] = generate(policy, "Hi", guide, 1, explain=True, seed=3)
    stream = np.random.default_rng(seed_from(3, as_prompts("Hi")[0].id, 0))
    logits = policy.model(torch.tensor([oracles.chat_tokens(policy.tokenizer, "Hi")])).logits[0, -1]
    drawn = (logits + torch.tensor(stream.gumbel(size=len(logits)))).topk(4).indices.tolist()
    assert [each.token_id for each in result.departures[0].candidates] == sorted(
        drawn, key=lambda token: -logits[token]
    )


def test_seeds_and_repeats_give_other_samples(policy):
    first, second = tokens(policy, None, ["Hi", "Hi"], sample=True)
    assert first != second and [first] == tokens(policy, None, "Hi", sample=True)
    assert [first] != tokens(policy, None, "Hi", sample=True, seed=1)


def test_samples_follow_the_policy_and_not_its_generation_config(policy):
    [group] = generation.sample_groups(
        policy, as_prompts("Hi"), 3000, SamplingParams(1, Sampling()), Batcher(256), seed=0
    )
    expected = policy.model(torch.tensor([oracles.chat_tokens(policy.tokenizer, "Hi")])).logits[0, -1].softmax(-1)
    counts = torch.tensor([response.token_ids[0] for response in group]).bincount(minlength=len(expected))
    assert ((counts - 3000 * expected).abs() <= 4 * (3000 * expected).sqrt() + 3).all()


@pytest.mark.parametrize(
    ("sampling", "expected"),
    [
        (Sampling(), [0.5, 0.3, 0.15, 0.05, 0]),
        (Sampling(temperature=0.5), [0.685, 0.247, 0.062, 0.007, 0]),
        (Sampling(top_k=2), [0.625, 0.375, 0, 0, 0]),
        (Sampling(top_p=0.9), [0.526, 0.316, 0.158, 0, 0]),
    ],
)
def test_sampling_settings(sampling, expected):
    scores = torch.tensor([0.5, 0.3, 0.15, 0.05, 0]).log().expand(6000, -1)
    shares = sampling.draw(scores, [np.random.default_rng(0)] * 6000).bincount(minlength=5) / 6000
    assert shares.tolist() == pytest.approx(expected, abs=0.02)


def test_samples_keep_the_state_at_each_of_their_tokens(policy):
    plan = SamplingParams(12, Sampling(), keep_states=True)
    groups = generation.sample_groups(policy, as_prompts(PROMPTS), 3, plan, Batcher(), seed=0)
    for prompt, group in zip(PROMPTS, groups, strict=True):
        context = oracles.chat_tokens(policy.tokenizer, prompt)
        for response in group:
            whole = policy.model.base_model(torch.tensor([context + response.token_ids])).last_hidden_state
            assert torch.allclose(response.states, whole[0, len(context) :], atol=1e-4)


def test_best_of_n_keeps_the_best_sample(policy, reward):
    groups = generation.sample_groups(policy, as_prompts(PROMPTS), 5, SamplingParams(10, Sampling()), Batcher(), seed=0)
    best = [max(g, key=lambda r: reward.score([p], [r.text])).token_ids for p, g in zip(PROMPTS, groups, strict=True)]
    assert tokens(policy, BestOfN(reward, 5)) == best


def test_a_stop_string_ends_the_response(policy):
    whole = max(generate(policy, PROMPTS, None, 10), key=lambda result: len(result.text))
    stop = next(text for t in whole.token_ids[2:] if (text := policy.tokenizer.decode([t])).isascii())
    cut = next(r for r in generate(policy, PROMPTS, None, 10, stop=stop) if r.token_ids[:2] == whole.token_ids[:2])
    assert cut.finished and cut.text == whole.text[: whole.text.index(stop)]


@pytest.mark.parametrize("kind", ["bytes", "pieces"])
def test_a_stop_string_is_found_at_once_from_the_last_tokens_alone(tiny, monkeypatch, kind):
    policy, rng, decoded = Policy(tiny.policy(tokens=kind)), np.random.default_rng(0), []
    policy.detokenizer.end_tokens, text = frozenset(), policy.detokenizer.text
    monkeypatch.setattr(policy.detokenizer, "text", lambda tokens: decoded.append(len(tokens)) or text(tokens))
    for stop in ("the sea", " friend", "é✓" if kind == "bytes" else "\n\n"):
        context = DecodeContext(policy, SamplingParams(stop=(stop,)), [], None)
        spelled = policy.chat.encode_text(stop)
        response = [*rng.choice(policy.chat.encode_text("Why é, 7 times?"), 600).tolist(), spelled[0]]
        response += [1] * 30 * (len(spelled) > 1 and stop.isascii()) + spelled[1:]  # control tokens have no text
        decoded.clear()
        ended = [context.has_ended(response[:end]) for end in range(1, len(response) + 1)]
        assert ended == [stop in text(response[:end]) for end in range(1, len(response) + 1)] and ended[-1]
        assert sum(decoded) < 60 * len(response)


def test_departures_explain_each_deviation(policy, reward):
    for result in generate(policy, PROMPTS, ARGS(reward, SRS(), 3, 4), 10, explain=True):
        assert len(result.departures) == result.deviations
        for departure in result.departures:
            best = max(departure.candidates, key=lambda candidate: candidate.log_prob + 3 * candidate.shaped_reward)
            assert best == departure.candidates[departure.chosen] != departure.candidates[0]
            assert best.token_id == result.token_ids[departure.position]


def test_bfloat16_keeps_scores_in_float32(tiny):
    policy, reward = Policy(tiny.policy(), dtype="bfloat16"), RewardModel(tiny.reward(), dtype=torch.bfloat16)
    assert policy.model.dtype == torch.bfloat16 and policy.backbone.why_no_branching is None
    scores = reward.score(PROMPTS, ["Yes."] * 5)
    assert scores.dtype == torch.float32 and (scores != scores.bfloat16()).all()
    assert scores.tolist() == pytest.approx(RewardModel(tiny.reward()).score(PROMPTS, ["Yes."] * 5).tolist(), abs=0.3)
    for guide in (ARGS(reward, SRS(), 3), CD(random_q(policy), 20)):
        assert sum(result.deviations for result in generate(policy, PROMPTS, guide, 6)) > 0


@pytest.mark.parametrize("architecture", ["llama", "qwen3"])
def test_bfloat16_gives_transformers_tokens(tiny, architecture):
    policy, expected = Policy(tiny.policy(architecture), dtype="bfloat16"), []
    for prompt in PROMPTS:
        context = torch.tensor([oracles.chat_tokens(policy.tokenizer, prompt)])
        whole = policy.model.generate(context, attention_mask=context * 0 + 1, do_sample=False, max_new_tokens=16)
        expected.append(whole[0, context.shape[1] :].tolist())
    assert tokens(policy, None, steps=16) == expected


def test_a_wide_bfloat16_batch_stays_near_float32(tiny):
    """Wide enough for the attention that rounds its logits."""
    folder = tiny.policy(head_dim=64, initializer_range=0.1)
    exact = Policy(folder)
    for prompt, result in zip(PROMPTS * 2, generate(Policy(folder, dtype="bf16"), PROMPTS * 2, None, 4), strict=True):
        tokens = oracles.chat_tokens(exact.tokenizer, prompt) + result.token_ids
        log_probs = exact.model(torch.tensor([tokens[:-1]])).logits[0, -len(result.token_ids) :].log_softmax(-1)
        assert result.log_probs == pytest.approx(log_probs[range(len(log_probs)), result.token_ids].tolist(), abs=0.05)


def test_running_out_of_memory_halves_the_batch(policy, monkeypatch, caplog):
    expected, decode, limit = tokens(policy, None), generation.decode, 2

    def small_device(policy, guide, plan, jobs, rows, on_finish):
        if rows > limit:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return decode(policy, guide, plan, jobs, rows, on_finish)

    monkeypatch.setattr(generation, "decode", small_device)
    assert tokens(policy, None) == expected and "going on with 2" in caplog.text
    limit = 0
    with pytest.raises(SRSError, match="out of memory on a single"):
        tokens(policy, None)


def test_a_prompt_that_is_decoded_again_for_lack_of_memory_counts_once(policy, monkeypatch):
    decode, updates = generation.decode, []

    def late_failure(policy, guide, plan, jobs, rows, on_finish):
        results = decode(policy, guide, plan, jobs, rows, on_finish)
        if rows > 1:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return results

    monkeypatch.setattr(generation, "decode", late_failure)
    bar = SimpleNamespace(update=updates.append)
    generation.respond(policy, as_prompts(["Why?", "How?"]), None, SamplingParams(2), Batcher(), 0, bar)
    assert updates == [1, 1]


def test_a_long_item_does_not_widen_the_other_batches():
    batches = []
    results = Batcher(8, 100).map(lambda batch: batches.append(batch) or batch, "abcde", [10, 500, 10, 40, 10])
    assert results == list("abcde") and batches == [["b"], ["d", "a"], ["c", "e"]]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda p: generate(p, PROMPTS, None, 0), "max_new_tokens"),
        (lambda p: generate(p, PROMPTS, None, 300), "no room for a prompt"),
        (lambda p: generate(p, PROMPTS, batch_size=0), "batch_size"),
        (lambda p: generate(p, PROMPTS, temperature=0.5), "unless sample"),
        (lambda p: generate(p, [""]), "empty"),
        (lambda p: generate(p, "Hi", ARGS(lambda ps, rs: [float("nan")] * len(rs))), "NaN"),
        (lambda p: generate(p, "Hi", ARGS(lambda ps, rs: [1.0])), "shape"),
        (lambda p: ARGS(vowels, strength=-1), "strength"),
        (lambda p: ARGS(vowels, candidates=0), "candidates"),
        (lambda p: ARGS(vowels, SRS), "shaper"),
    ],
)
def test_bad_input_is_named(policy, call, cause):
    with pytest.raises(SRSError, match=cause):
        call(policy)
