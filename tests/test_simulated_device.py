"""The device path, without a GPU. Each `on_…` function runs in the one process that has the simulated devices."""

import gc
import os
import weakref
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
import simulated_device
import torch
from lexicon import Lexicon, wordy_policy
from lightning import Trainer
from lightning.pytorch.strategies import SingleDeviceStrategy
from runs import processes, write_prompts
from simulated_device import SimulatedAccelerator, tally
from steering import random_lora
from tiny_models import PROMPTS
from transformers import AutoModelForCausalLM

from srs_lightning import (
    ARGS,
    CD,
    SRS,
    ARGSLogitsProcessor,
    BestOfN,
    DecodingSettings,
    Experiment,
    FunctionReward,
    NoisyReward,
    Policy,
    QHead,
    QModule,
    RewardModel,
    RolloutDataModule,
    Shaper,
    SteerModule,
    SteerSettings,
    WeightedReward,
    generate,
)
from srs_lightning.decoding.generation import sample_groups
from srs_lightning.decoding.sampling import Sampling
from srs_lightning.decoding.sequences import SamplingParams
from srs_lightning.engine.batching import Batcher
from srs_lightning.engine.launching import Launcher, computed
from srs_lightning.engine.uniforms import uniforms
from srs_lightning.heads.q import QConfig
from srs_lightning.prompts.prompt import as_prompts

pytestmark = pytest.mark.slow

CPU, SIM, OTHER = ({"device": device} for device in ("cpu", "sim:0", "sim:1"))
_BODY = {"model.embed_tokens": "sim:0", "model.rotary_emb": "sim:0", "model.layers.0": "sim:0"}
_BODY |= {"model.layers.1": "sim:1", "model.norm": "sim:1"}


@pytest.fixture(scope="module")
def simulate():
    with ProcessPoolExecutor(1, processes(), simulated_device.install) as pool:
        yield lambda function, *arguments: pool.submit(function, *arguments).result()


def vowels(prompts, responses):
    return [sum(map(response.count, "aeiou")) for response in responses]


class Ranks(Shaper):
    name = "ranks"

    def shape(self, rewards, strength, weights):
        return torch.tensor(rewards.numpy().argsort().argsort() / 2)


def random_q(policy):
    torch.manual_seed(0)
    q = QHead(QConfig(policy.hidden_size, [8], policy.name, policy.files.fingerprint, 1.0))
    q.output_scale.fill_(20)
    return q


def random_steer(policy):
    return random_lora(policy, 0.3)


GUIDES = {
    "base": lambda policy, reward: None,
    "steer": lambda policy, reward: random_steer(policy),
    "args": lambda policy, reward: ARGS(reward(), SRS(), 3, 4),
    "pruned args": lambda policy, reward: ARGS(reward(), SRS(), 3, 6, min_p=0.3),
    "cd": lambda policy, reward: CD(random_q(policy), 1, 4),
    "pruned cd on drawn candidates": lambda policy, reward: CD(random_q(policy), 1, 6, True, min_p=0.1),
    "best of n": lambda policy, reward: BestOfN(reward(), 3),
    "raw ids": lambda policy, reward: ARGS(reward(), None, 3, 4, raw_ids=True),
    "own shaper": lambda policy, reward: ARGS(reward(), Ranks(), 3, 4),
    "sum": lambda policy, reward: ARGS(WeightedReward([vowels, NoisyReward(reward()), reward()]), None, 3, 4),
}


def on_devices(policy_folder, reward_folder, guide, policy_options, reward_options):
    policy = Policy(policy_folder, **policy_options)
    guide = GUIDES[guide](policy, lambda: RewardModel(reward_folder, **reward_options))
    results = generate(policy, PROMPTS, guide, 5, explain=True)
    plan = SamplingParams(4, Sampling(0.8, 20, 0.9), keep_states=True, measure_kl=True)
    results += sample_groups(policy, as_prompts(PROMPTS[:1]), 2, plan, Batcher(), 0, guide)[0]
    numbers = [[*r.log_probs, r.kl or 0, *([] if r.states is None else r.states.numpy()[:, 0])] for r in results]
    facts = [policy.backbone.why_no_branching, *[(r.token_ids, r.deviations, len(r.departures)) for r in results]]
    return facts, [number for row in numbers for number in row]


def require_the_cpus_results(simulate, policy, reward, guide, *placement):
    (facts, numbers), expected = (simulate(on_devices, policy, reward, guide, *p) for p in (placement, (CPU, CPU)))
    assert facts == expected[0] and numbers == pytest.approx(expected[1], abs=1e-3)


def on_mixing():
    here, errors = torch.ones(2, device="sim:0"), 0
    for other in ("cpu", "sim:1"):
        try:
            here + torch.ones(2, device=other)
        except RuntimeError as error:
            errors += "same device" in str(error)
    tally.reset()
    here.tolist(), here.sum().item(), here[[0]], here[here > 0], torch.ones(2).to("sim:0")
    torch.ones(2).to("sim:0", non_blocking=True)
    return errors, tally.waits.total()


def test_the_simulation_refuses_and_counts_what_cuda_would(simulate):
    assert simulate(on_mixing) == (2, 5)


def on_drawing(size):
    streams, device = [np.random.default_rng(seed) for seed in range(3)], torch.device("sim:0")
    steps = [partial(computed, uniforms(streams, size, device)) for _ in range(2)]
    uploaded = sum(part.size for part in steps[0].args[0].args if isinstance(part, np.ndarray))
    return np.hstack([Launcher(device).run(step).cpu().numpy() for step in steps]), uploaded


def test_the_device_draws_numpys_very_numbers_from_a_few_that_the_host_sends(simulate):
    (drawn, uploaded), (_, uploaded_for_one) = simulate(on_drawing, 20_000), simulate(on_drawing, 1)
    assert np.array_equal(drawn, np.float32([np.random.default_rng(seed).random(40_000) for seed in range(3)]))
    assert uploaded == uploaded_for_one


@pytest.mark.parametrize("guide", sorted(GUIDES.keys() - {"args", "cd"}))  # those run in the tests below
def test_every_guide_gives_the_cpus_results(simulate, tiny, guide):
    require_the_cpus_results(simulate, tiny.policy(), tiny.reward(), guide, SIM, SIM)


def replaying(function, *arguments):
    with patch.dict(os.environ, SRS_CUDA_GRAPHS="1"):
        tally.reset()
        return function(*arguments), tally.captures, tally.replays


@pytest.mark.parametrize("guide", ["base", "steer", "pruned args", "pruned cd on drawn candidates"])
def test_replayed_graphs_give_the_cpus_results(simulate, tiny, guide):
    models = tiny.policy("qwen2"), tiny.reward()
    (facts, numbers), _, replays = simulate(replaying, on_devices, *models, guide, SIM, SIM)
    expected = simulate(on_devices, *models, guide, CPU, CPU)
    assert facts == expected[0] and numbers == pytest.approx(expected[1], abs=1e-3)
    assert replays


def on_dropping_models(policy_folder, reward_folder):
    policy, reward = Policy(policy_folder, **SIM), RewardModel(reward_folder, **SIM)
    generate(policy, "Hi", ARGS(reward, None, 3, 4), 6)
    models = [weakref.ref(policy.model.model), weakref.ref(reward.model.model)]
    del policy, reward
    gc.collect()
    return [model() is None for model in models]


def test_a_graph_keeps_no_model_alive(simulate, tiny):
    are_gone, captures, _ = simulate(replaying, on_dropping_models, tiny.policy(), tiny.reward())
    assert captures and all(are_gone)


@pytest.mark.parametrize(
    ("make", "placement"),
    [
        (lambda tiny: tiny.reward("gemma2"), (SIM, OTHER)),
        (lambda tiny: tiny.reward(tokens="pieces"), (SIM, CPU)),
        (lambda tiny: tiny.ultrarm(), (CPU, SIM)),
        (lambda tiny: tiny.encoder_reward(), (SIM, OTHER)),
        (lambda tiny: tiny.reward(), (SIM, {"device_map": _BODY | {"score": "sim:1"}})),
    ],
    ids=["own layers", "other tokenizer", "ultrarm", "encoder", "split"],
)
def test_every_kind_of_reward_model_gives_the_cpus_results_wherever_it_is(simulate, tiny, make, placement):
    require_the_cpus_results(simulate, tiny.policy(), make(tiny), "args", *placement)


@pytest.mark.parametrize(
    ("architecture", "head", "guide"),
    [("llama", "sim:1", "cd"), ("llama", "sim:0", "args"), ("granite", "sim:1", "steer")],
)
def test_a_split_policy_with_an_untied_output_layer_gives_the_cpus_results(simulate, tiny, architecture, head, guide):
    split = {"device_map": _BODY | {"lm_head": head}}
    require_the_cpus_results(simulate, tiny.policy(architecture), tiny.reward(), guide, split, SIM)


def test_a_recurrent_policy_gives_the_cpus_results(simulate, tiny):
    require_the_cpus_results(simulate, tiny.policy("mamba"), None, "cd", SIM, SIM)


def through_transformers(model, policy, **options):
    tokens = torch.tensor([policy.chat.open_turn(as_prompts(PROMPTS)[0])], device=model.device)
    whole = model.generate(tokens, attention_mask=torch.ones_like(tokens), do_sample=False, max_new_tokens=6, **options)
    return whole[0, tokens.shape[1] :].tolist()


def on_the_processor(policy_folder, reward_folder):
    policy = Policy(policy_folder, **SIM)
    processor = ARGSLogitsProcessor(RewardModel(reward_folder, **OTHER), policy.tokenizer, SRS(), 3, 4)
    return through_transformers(policy.model, policy, logits_processor=[processor])


def test_the_logits_processor_gives_the_cpus_tokens(simulate, tiny):
    [expected] = generate(Policy(tiny.policy()), PROMPTS[0], ARGS(RewardModel(tiny.reward()), SRS(), 3, 4), 6)
    assert simulate(on_the_processor, tiny.policy(), tiny.reward()) == expected.token_ids


def on_exporting(policy_folder, folder):
    policy = Policy(policy_folder, **SIM)
    random_steer(policy).export(policy, folder / "model")
    CD(random_q(policy).to("sim:0")).save_pretrained(folder / "q")
    exported = AutoModelForCausalLM.from_pretrained(folder / "model").to("sim:1")
    return through_transformers(exported, policy), generate(policy, PROMPTS[0], CD.from_pretrained(folder / "q"), 6)


def test_heads_exported_from_a_device_give_the_cpus_tokens(simulate, tiny, tmp_path):
    policy, (steered, [controlled]) = Policy(tiny.policy()), simulate(on_exporting, tiny.policy(), tmp_path)
    assert steered == generate(policy, PROMPTS[0], random_steer(policy), 6)[0].token_ids
    assert controlled.token_ids == generate(policy, PROMPTS[0], CD(random_q(policy)), 6)[0].token_ids


def on_fitting(policy_folder, reward_folder, folder, device, settings):
    folder.mkdir()
    policy, reward = Policy(policy_folder, device=device), RewardModel(reward_folder, device=device)
    run, module = Experiment(policy, reward, folder, max_new_tokens=4), QModule(**settings)
    data = RolloutDataModule(run, str(write_prompts(folder / "train.jsonl", 6)), held_out=2, samples=3)
    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_checkpointing", "enable_model_summary"], False)
    trainer = Trainer(strategy=SingleDeviceStrategy(device, SimulatedAccelerator()), max_epochs=2, **quiet)
    trainer.fit(module, datamodule=data)
    return {name: weight.cpu().numpy() for name, weight in module.state_dict().items()}


@pytest.mark.parametrize(
    "settings", [{"hidden_sizes": [8], "learning_rate": 0.01}, {"additive": True, "prefix_stride": 2}]
)
def test_fit_learns_the_cpus_weights(simulate, tiny, tmp_path, settings):
    models = tiny.policy(), tiny.reward()
    there, here = (simulate(on_fitting, *models, tmp_path / d[:3], d, settings) for d in ("sim:0", "cpu"))
    assert there.keys() == here.keys() and here
    for name, weight in here.items():
        assert there[name] == pytest.approx(weight, abs=2e-3)


def on_fitting_steer(policy_folder, folder, device, classifier=None):
    folder.mkdir()
    run = Experiment(
        Policy(policy_folder, device=device),
        Lexicon(classifier) if classifier else FunctionReward(vowels),
        folder,
        4,
        steer=SteerSettings(["srs"], strength=1, rounds=1 if classifier else 2, check_tokens=None),
        decoding=DecodingSettings(sample=bool(classifier)),
    )
    data = RolloutDataModule(run, str(write_prompts(folder / "train.jsonl", 8)), held_out=2, samples=4)
    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing"], False)
    module, strategy = SteerModule(), SingleDeviceStrategy(device, SimulatedAccelerator())
    Trainer(strategy=strategy, max_epochs=-1, **quiet).fit(module, datamodule=data)
    return torch.cat([(b @ a).flatten() for a, b in module.guide().head.lora.values()]).numpy()


@pytest.mark.parametrize("has_gradient", [False, True])
def test_fit_learns_the_cpus_steer_head(simulate, tiny, tmp_path, has_gradient):
    policy = wordy_policy(tmp_path / "policy") if has_gradient else tiny.policy()
    classifier = tiny.encoder_reward(num_labels=2) if has_gradient else None
    there, here = (simulate(on_fitting_steer, policy, tmp_path / d[:3], d, classifier) for d in ("sim:0", "cpu"))
    assert here.any() and there == pytest.approx(here, abs=2e-3)


def on_counting(policy_folder, reward_folder, guide, plan, lengths, samples=1):
    """The tally of a batch at each of several response lengths, after one that loads all that is loaded late."""
    policy, tallies = Policy(policy_folder, **SIM), []
    guide = GUIDES[guide](policy, lambda: RewardModel(reward_folder, **SIM))
    policy.detokenizer.end_tokens = frozenset([3])  # so that responses reach their length
    for length in (2, *lengths):
        tally.reset()
        groups = sample_groups(
            policy, as_prompts(PROMPTS), samples, SamplingParams(length, **plan), Batcher(), 0, guide
        )
        assert max(len(response.token_ids) for group in groups for response in group) == length
        tallies.append(dict(vars(tally)))
    return tallies[1:]


SAMPLED = {"sampling": Sampling(0.8, 20, 0.9), "keep_states": True, "measure_kl": True}


@pytest.mark.parametrize(
    ("guide", "architecture", "copies", "plan"),
    [
        ("base", "llama", 3, SAMPLED),
        ("base", "gemma2", 3, {}),
        ("steer", "llama", 3, SAMPLED),
        ("cd", "llama", 6, {}),
        ("pruned args", "llama", 8, SAMPLED),
    ],
)
def test_a_step_waits_for_the_device_once(simulate, tiny, guide, architecture, copies, plan):
    short, long = simulate(on_counting, tiny.policy(architecture), tiny.reward(), guide, plan, (3, 8))
    assert list((long["waits"] - short["waits"]).values()) == [5], long["waits"] - short["waits"]
    assert (long["copies"] - short["copies"]).total() <= 5 * copies


@pytest.mark.parametrize(("guide", "copies"), [("base", 1), ("cd", 3), ("args", 3)])
def test_a_replayed_step_is_one_graph_with_a_few_copies_and_one_wait(simulate, tiny, guide, copies):
    (short, long), *_ = simulate(replaying, on_counting, tiny.policy(), tiny.reward(), guide, {}, (10, 20))
    assert long["replays"] - short["replays"] >= 8 and long["captures"] - short["captures"] <= 1
    assert (long["waits"] - short["waits"]).total() == 10
    assert (long["copies"] - short["copies"]).total() <= 10 * copies


def test_a_batch_of_rollouts_has_few_shapes_of_attention(simulate, tiny):
    [counted] = simulate(on_counting, tiny.policy(), None, "base", {"sampling": Sampling()}, (32,), 8)
    assert 2 <= len(counted["attention_shapes"]) <= 8
