"""Probing a classifier or `Avoid`, stopping after a pilot, and the gate on what was probed."""

import pytest
import torch
from lexicon import Lexicon, early_words, wordy_policy
from lightning import Trainer
from runs import checkpoint_of, on_two_ranks, srs, write_prompts

from srs_lightning import (
    Avoid,
    DecodingSettings,
    Experiment,
    Policy,
    RewardModel,
    RolloutDataModule,
    Steer,
    SteerModule,
    SteerSettings,
    generate,
)
from srs_lightning.training.steer import strength
from srs_lightning.training.steer.cross_validation import CLEAR
from srs_lightning.training.steer.gate import Said, fit_gate, open_gate
from srs_lightning.training.steer.probing import can_probe
from srs_lightning.training.steer.runaway import Runaway

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
QUIET = dict.fromkeys(["logger", "enable_progress_bar", "enable_checkpointing", "enable_model_summary"], False)


@pytest.fixture(scope="module")
def policy(tmp_path_factory):
    return Policy(wordy_policy(tmp_path_factory.mktemp("wordy")))


def lexicon(tiny, rule="early letters"):
    return Lexicon(tiny.encoder_reward(num_labels=2), rule)


def fit(policy, reward, folder, sample=True, shapers=("vanilla",), scorers=None, **steer):
    settings = SteerSettings(list(shapers), guards=["loops", *(scorers or ())], **steer)
    decoding = DecodingSettings(sample=sample)
    run = Experiment(policy, reward, folder, 6, scorers=scorers or {}, steer=settings, decoding=decoding)
    data = RolloutDataModule(run, str(write_prompts(folder / "train.jsonl", 192)), held_out=32, samples=4)
    module = SteerModule(validation_prompts=32)
    Trainer(accelerator="cpu", **QUIET).fit(module, datamodule=data)
    return module, data


def shards(data):
    return len(list(data.store_root.glob("*/shard-*")))


@pytest.mark.slow
@pytest.mark.parametrize("sample", [True, False])
def test_a_reward_that_hangs_on_words_is_learned_from_a_pilot(tiny, policy, tmp_path, sample):
    reward = lexicon(tiny)
    module, data = fit(policy, reward, tmp_path, sample)
    [(_, figures)] = module.fitted["vanilla"]
    assert (shards(data), figures["recipe"]["chosen"]) == (1, "probed words")
    assert figures["recipe"]["reward_calls"] == len(reward.texts)
    prompts = [f"Question {number} on nothing?" for number in range(64)]
    before, after = (
        reward.score(prompts, [each.text for each in generate(policy, prompts, guide, 6, sample=sample)]).mean()
        for guide in (None, module.guide())
    )
    assert after > before + 1

    reward.texts.clear()
    fit(policy, reward, tmp_path, sample)
    assert 0 < len(reward.texts) < 500  # the validation alone: samples and probes are kept
    assert len(data.train_groups) == 160  # and Q can still have the rest


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "steer"), [("checksum", {}), ("early letters", {"rounds": 1})])
def test_all_prompts_are_sampled_if_words_explain_little_or_the_rounds_are_given(tiny, policy, tmp_path, rule, steer):
    module, data = fit(policy, lexicon(tiny, rule), tmp_path, **steer)
    figures = module.fitted["vanilla"][0][1]
    assert (shards(data), figures["responses"]) == (6, 640)
    assert "probed words" in figures["recipe"]["rho"]


@pytest.mark.slow
def test_a_pilot_is_enough_for_words_that_plain_samples_hardly_say(tiny, policy, tmp_path, monkeypatch):
    def score(_, prompts, responses):
        return [float(early_words(text) > 4) for text in responses]

    monkeypatch.setattr(Lexicon, "compute", score)
    module, data = fit(policy, lexicon(tiny), tmp_path)
    [(head, figures)] = module.fitted["vanilla"]
    assert shards(data) == 1 and figures["sampled_reward"] < 0.02
    assert head.config.validation["reward_gain"]["mean"] > 0.25
    assert max(point["kl"] for point in figures["curve"]) > 0.4 and len(figures["curve"]) <= 2


@pytest.mark.slow
def test_a_pilot_is_not_enough_if_a_strong_lift_loses_what_a_slight_one_wins(tiny, policy, tmp_path, monkeypatch):
    def score(_, prompts, responses):
        return [float(count) if count < 5 else 0.0 for count in map(early_words, responses)]

    monkeypatch.setattr(Lexicon, "compute", score)
    module, data = fit(policy, lexicon(tiny), tmp_path, kl=0.1)
    assert shards(data) == 6 and module.fitted["vanilla"][0][1]["recipe"]["rho"]["probed words"]["mean"] > 0.25


def test_a_runaway_that_always_wins_is_clear_evidence_and_one_that_ties_is_none():
    def evidence(win):
        return Runaway(torch.zeros(0, 3), torch.zeros(0), torch.full((25,), win)).evidence

    assert evidence(1.0) == 5 > CLEAR and evidence(0.5) == 0


@pytest.mark.slow
def test_shapers_share_the_probes_and_each_shapes_them(tiny, policy, tmp_path):
    module, data = fit(policy, lexicon(tiny), tmp_path, shapers=("vanilla", "srs"), kl=0.1)
    assert len(list(data.store_root.glob("steps/probes-*"))) == 1
    plain, shaped = (head.matrix.flatten() for head in module.steer_heads.values())
    assert torch.cosine_similarity(plain, shaped, 0) > 0.9
    vanilla, srs = (module._probed[name].direction.norm().item() for name in ("vanilla", "srs"))
    assert srs != pytest.approx(vanilla, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("value", [None, 0.0, torch.nan])
def test_a_classifier_with_no_gradient_is_learned_from_samples(tiny, policy, tmp_path, monkeypatch, value):
    def word_values(_, exchanges, words):
        return None if value is None else torch.full((len(exchanges), len(words)), value)

    monkeypatch.setattr(Lexicon, "word_values", word_values)
    module, data = fit(policy, lexicon(tiny), tmp_path, kl=0.1)
    assert shards(data) == 6 and "probed words" not in module.fitted["vanilla"][0][1]["recipe"]["rho"]


@pytest.mark.slow
def test_a_guarded_function_scores_prefixes_beside_a_probed_reward(tiny, policy, tmp_path):
    module, data = fit(policy, lexicon(tiny), tmp_path, scorers={"kept": Avoid(patterns=["z"])}, kl=0.1)
    assert shards(data) == 6 and module.rounds["vanilla"].strides == {"reward": None, "kept": 1}


@pytest.mark.slow
def test_avoid_is_learned_from_a_pilot(policy, tmp_path):
    reward = Avoid(patterns=[r"\b[a-g]"])
    module, data = fit(policy, reward, tmp_path)
    [(_, figures)] = module.fitted["vanilla"]
    assert (shards(data), figures["recipe"]["chosen"]) == (1, "probed words")
    prompts = [f"Question {number} on nothing?" for number in range(64)]
    before, after = (
        reward.score(prompts, [each.text for each in generate(policy, prompts, guide, 6, sample=True)]).mean()
        for guide in (None, module.guide())
    )
    assert after > before / 4


@pytest.mark.slow
def test_a_pilot_whose_head_keeps_no_guard_is_followed_by_all_prompts(tiny, policy, tmp_path, monkeypatch):
    def broken_in_the_pilot(*_):
        return [] if any(tmp_path.glob("rollouts/steered/*/shard-*")) else ["loops"]

    monkeypatch.setattr(strength, "broken_guards", broken_in_the_pilot)
    module, _ = fit(policy, lexicon(tiny), tmp_path)
    (first, _), (second, figures) = module.fitted["vanilla"]
    assert first.config.strength == 0 < second.config.strength and figures["responses"] == 640


@pytest.mark.slow
def test_two_ranks_probe_and_stop_as_one_does(tiny, policy, tmp_path):
    reward = {"class_path": "lexicon.Lexicon", "init_args": {"folder": str(tiny.encoder_reward(num_labels=2))}}
    one = {"policy": policy.name, "reward": reward, "embedder": None, "out": tmp_path / "one", "max_new_tokens": 6}
    one |= {"data.train": write_prompts(tmp_path / "train.jsonl", 128), "data.samples": 4, "decoding.sample": True}
    one |= {"cd.shapers": [], "steer.shapers": ["vanilla"], "steer.kl": 0.25, "trainer.accelerator": "cpu"}
    two = one | {"out": tmp_path / "two"}
    srs("fit", one)
    done = on_two_ranks("fit", two)
    assert done.returncode == 0 and done.stderr.count("sampling stops early") == 1, done.stderr
    ours, theirs = (Steer.from_checkpoint(checkpoint_of(each)).head.matrix for each in (one, two))
    assert torch.dist(ours, theirs) < 1e-3 * ours.norm()


def test_of_models_only_a_classifier_of_single_texts_is_probed_and_never_under_a_cap(tiny, tmp_path):
    def is_probed(folder, **steer):
        reward = RewardModel(folder, label=0)
        return can_probe(Experiment(Policy(tiny.policy()), reward, tmp_path, steer=SteerSettings(["vanilla"], **steer)))

    assert is_probed(tiny.encoder_reward(num_labels=2))
    assert not is_probed(tiny.encoder_reward(num_labels=2), reward_calls=5000)
    assert not is_probed(tiny.encoder_reward())
    assert not is_probed(tiny.reward(num_labels=2))


def test_the_gate_is_open_until_a_much_lifted_token_has_been_said():
    random = torch.Generator().manual_seed(0)
    values, embeddings = torch.tensor([-1.0, 1.0, 4.0]), torch.tensor([[1.0, 0, 0], [1, 1, 0], [1, 0, 1]])

    def said(kinds):
        tokens = torch.randint(kinds, (2000,), generator=random)
        return Said(embeddings[tokens] + 0.01 * torch.randn(2000, 3, generator=random), tokens)

    cpu = torch.device("cpu")
    assert embeddings[:2] @ open_gate(said(2).states, cpu) == pytest.approx([1, 1], abs=0.02)
    assert embeddings @ fit_gate(values, said(2), said(3), cpu) == pytest.approx([1, 1, -0.25], abs=0.06)
