"""What `scripts/gpu` checks, on tiny models. With no GPU the same code runs on the CPU."""

import json
import subprocess
import sys
from pathlib import Path

import oracles
import pytest
import torch
from runs import ENVIRONMENT, SRS_COMMAND, checkpoint_of, flags, small_run, srs, tested, tokens, weights
from steering import random_lora
from tiny_models import PROMPTS
from transformers import AutoModelForCausalLM

from srs_lightning import ARGS, CD, SRS, Policy, QHead, RewardModel, Steer, generate
from srs_lightning.engine import launching, self_check
from srs_lightning.heads.q import QConfig

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
BFLOAT16_TOLERANCE = 0.1  # on a token's log-probability, and on a candidate's reward or Q
WEIGHT_TOLERANCE = 5e-3  # on a weight after training in float32


@pytest.fixture
def matmul():
    """CUDA's settings, whose precision is restored after the test."""
    before = torch.backends.cuda.matmul.fp32_precision
    yield torch.backends.cuda.matmul
    torch.backends.cuda.matmul.fp32_precision = before


def random_q(policy):
    torch.manual_seed(0)
    return QHead(QConfig(policy.hidden_size, [8], policy.name, policy.files.fingerprint, 20.0))


GUIDES = {
    "base": lambda policy, reward: None,
    "args": lambda policy, reward: ARGS(reward, SRS(), 3, 4),
    "cd": lambda policy, reward: CD(random_q(policy), candidates=4),
    "cd on drawn candidates": lambda policy, reward: CD(random_q(policy), candidates=4, sample_candidates=True),
    "steer": lambda policy, reward: random_lora(policy, 0.3),
}


def responses(tiny, method, options, reward_options=None):
    policy = Policy(tiny.policy(num_hidden_layers=3), **options)  # so that a compiled layer is used twice
    reward = RewardModel(tiny.reward(), **reward_options or options)
    guide = GUIDES[method](policy, reward)
    return [each.token_ids for each in generate(policy, PROMPTS, guide, 12, sample=True)]


def recomputed_on_the_cpu(tiny, method):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(self_check, "why_no_branching", lambda decoder: "it is the reference")
        patch.setattr(self_check, "native_cache_support", lambda decoder: None)
        return responses(tiny, method, {"device": "cpu"})


@pytest.mark.parametrize("method", GUIDES)
@pytest.mark.parametrize("replays", [False, pytest.param(True, marks=pytest.mark.gpu)])
def test_float32_gives_the_cpus_tokens(tiny, monkeypatch, method, replays):
    expected = recomputed_on_the_cpu(tiny, method)
    monkeypatch.setenv("SRS_CUDA_GRAPHS", str(int(replays)))
    launching.captured.clear()
    assert responses(tiny, method, {"device": DEVICE}) == expected
    assert any(step for graphs in launching.captured.values() for step in graphs.values()) == replays


@pytest.mark.gpu
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_compiled_and_replayed_step_gives_the_cpus_tokens(tiny, monkeypatch):
    monkeypatch.setenv("SRS_CUDA_GRAPHS", "1")
    assert responses(tiny, "args", {"device": DEVICE, "compile": True}) == recomputed_on_the_cpu(tiny, "args")


@pytest.mark.gpu
@pytest.mark.parametrize("placement", [{"device": "cpu"}, {"device_map": "auto"}])
def test_the_reward_model_may_be_elsewhere(tiny, placement):
    assert responses(tiny, "args", {"device": DEVICE}, placement) == recomputed_on_the_cpu(tiny, "args")


@pytest.mark.gpu
def test_tf32_keeps_the_branching_cache(tiny, matmul):
    matmul.fp32_precision = "tf32"
    assert Policy(tiny.policy(), device=DEVICE).backbone.why_no_branching is None


@pytest.mark.parametrize("method", ["args", "cd", "steer"])
@pytest.mark.parametrize("replays", [False, pytest.param(True, marks=pytest.mark.gpu)])
@torch.no_grad()
def test_bfloat16_stays_near_the_cpus_float32(tiny, monkeypatch, method, replays):
    """Rounding may change a token, so the reference reads the response that was written."""
    monkeypatch.setenv("SRS_CUDA_GRAPHS", str(int(replays)))
    wide, rounded = {"head_dim": 64, "initializer_range": 0.1}, {"device": DEVICE, "dtype": "bfloat16"}
    policy, reward = Policy(tiny.policy(**wide), **rounded), RewardModel(tiny.reward(**wide), **rounded)
    exact, q = Policy(tiny.policy(**wide), device="cpu"), random_q(policy)
    reward_of = oracles.reward_of_ids(RewardModel(tiny.reward(**wide), device="cpu"), "<|im_end|>\n")
    steered = exact.logits if method != "steer" else random_lora(exact, 0.3).logits_of(exact)

    def value(prompt, context, response):
        if method == "args":
            return reward_of(prompt, exact.detokenizer.without_end(response))
        if method == "cd":
            return q(oracles.last_state(exact.model, context + response)).item()
        before = [context + response[:-1]]
        [state], [hidden] = (exact.backbone.recompute(before, [1], is_cut) for is_cut in (True, False))
        shift = (steered(state) - exact.logits(hidden))[0]
        return (shift[response[-1]] - shift[exact.logits(hidden).argmax()]).item() / 0.3

    guide = ARGS(reward, None, 20, 4) if method == "args" else GUIDES[method](policy, reward)
    results = generate(policy, PROMPTS, guide, 8, explain=True)
    assert policy.backbone.why_no_branching is None and any(result.departures for result in results)
    for prompt, result in zip(PROMPTS, results, strict=True):
        context, written = oracles.chat_tokens(exact.tokenizer, prompt), result.token_ids
        log_probs = exact.model(torch.tensor([context + written[:-1]])).logits[0, -len(written) :].log_softmax(-1)
        assert result.log_probs == pytest.approx(log_probs[range(len(written)), written], abs=BFLOAT16_TOLERANCE)
        for at, chosen, candidates in result.departures:
            first, found = (value(prompt, context, [*written[:at], candidates[i].token_id]) for i in (0, chosen))
            gap = candidates[chosen].reward - candidates[0].reward
            assert gap == pytest.approx(found - first, abs=BFLOAT16_TOLERANCE, rel=BFLOAT16_TOLERANCE)


@pytest.fixture(scope="module")
def on_cpu(tiny, tmp_path_factory):
    """A fit of Q and of Steer."""
    run = small_run(tiny, tmp_path_factory.mktemp("cpu")) | {"cd.shapers": ["srs"], "args.shapers": ["srs"]}
    run |= {"steer.shapers": ["srs"], "steer.strength": 1, "steer.rounds": 1, "steer.check_tokens": None}
    srs("fit", run)
    return run


@pytest.mark.slow
@pytest.mark.parametrize("devices", sorted({1, max(torch.cuda.device_count(), 1)}))
def test_fit_test_and_export_agree_with_the_cpu(tiny, on_cpu, tmp_path, matmul, devices):
    run = on_cpu | {"out": tmp_path / "run", "trainer.accelerator": DEVICE, "trainer.devices": devices}
    matmul.fp32_precision = "ieee"  # or Q would train in TF32
    for command, settings in (("fit", run), ("test", tested(run))):
        if devices == 1:
            srs(command, settings)
        else:
            environment = ENVIRONMENT | {"NVIDIA_TF32_OVERRIDE": "0"}
            subprocess.run([*SRS_COMMAND, command, *flags(settings)], env=environment, check=True, timeout=300)
    torch.testing.assert_close(weights(run), weights(on_cpu), atol=WEIGHT_TOLERANCE, rtol=0, check_device=False)
    policy = Policy(tiny.policy(), device="cpu")
    steers = [Steer.from_checkpoint(checkpoint_of(each)) for each in (run, on_cpu)]
    updates = [[up @ down for down, up in steer.head.lora.values()] for steer in steers]
    torch.testing.assert_close(*updates, atol=WEIGHT_TOLERANCE, rtol=0, check_device=False)

    again = on_cpu | {"out": tmp_path / "again", "ckpt_path": checkpoint_of(run)}
    srs("test", again)
    assert tokens(run["out"]) == tokens(again["out"]) and len(tokens(run["out"])) >= 4

    steers[0].export(Policy(tiny.policy(), device=DEVICE), tmp_path / "model")
    exported = AutoModelForCausalLM.from_pretrained(tmp_path / "model").to(DEVICE)
    for prompt, expected in zip(PROMPTS, generate(policy, PROMPTS, steers[0], 6), strict=True):
        context = torch.tensor([oracles.chat_tokens(policy.tokenizer, prompt)], device=DEVICE)
        whole = exported.generate(context, attention_mask=torch.ones_like(context), do_sample=False, max_new_tokens=6)
        assert whole[0, context.shape[1] :].tolist() == expected.token_ids


@pytest.mark.slow
def test_the_benchmark_runs_at_a_tiny_size_with_no_gpu(tmp_path):
    command = [Path(__file__).parents[1] / "scripts/gpu", "benchmark", "--out", tmp_path / "gpu.json"]
    environment = ENVIRONMENT | {"PYTHON": sys.executable, "CUDA_VISIBLE_DEVICES": ""}
    printed = subprocess.run(command, env=environment, check=True, capture_output=True, text=True).stdout
    results = json.loads((tmp_path / "gpu.json").read_text())["results"]
    steps = {f"{method}, batch {batch}" for method in ("plain", "ARGS", "CD") for batch in (1, 64)}
    assert {each["work"] for each in results if each["way"] == "eager"} > steps and len(results) == 13
    assert all(each["measured"] > 0 < each["floor"] and each["work"] in printed for each in results)
