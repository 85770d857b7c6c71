"""SteerModule under a plain Trainer."""

import math
from unittest.mock import patch

import oracles
import pytest
import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from model_server import ModelServer
from runs import write_prompts

from srs_lightning import (
    Avoid,
    DecodingSettings,
    Experiment,
    FunctionReward,
    Length,
    Policy,
    RolloutDataModule,
    SRSError,
    Steer,
    SteerModule,
    SteerSettings,
    generate,
)
from srs_lightning.training.steer import head_maker
from srs_lightning.training.steer.matrix import Solver
from srs_lightning.training.steer.strength import MOST_TRIALS
from srs_lightning.training.steer.validation import kl_a_token

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"),
]
QUIET = dict.fromkeys(["logger", "enable_progress_bar", "enable_checkpointing", "enable_model_summary"], False)


def no_e(prompts, responses):
    return [-response.count("e") for response in responses]


NO_E = FunctionReward(no_e)  # which is not probed, as `Avoid` would be


@pytest.fixture(scope="module")
def data_for(tiny, tmp_path_factory):
    """All share one store of first rounds."""
    folder = tmp_path_factory.mktemp("steer")
    train, policy = str(write_prompts(folder / "train.jsonl", 96)), Policy(tiny.policy())

    def make(reward=NO_E, scorers=None, server=None, sample=False, **steer):
        settings = SteerSettings(["vanilla"], **{"guards": ["length", "empty"]} | steer)
        run = Experiment(
            policy, reward, folder, 8, scorers=scorers or {}, steer=settings, decoding=DecodingSettings(sample=sample)
        )
        return RolloutDataModule(run, train, held_out=32, samples=8, server=server, train_limit=40 if server else None)

    return make


def fit(data, ckpt_path=None, **options):
    module = SteerModule(validation_prompts=32)
    Trainer(accelerator="cpu", **QUIET | options).fit(module, datamodule=data, ckpt_path=ckpt_path)
    return module


def figures(module):
    return module.fitted["vanilla"][-1][1]


def sampled_mean(data, guide, reward):
    prompts = [f"Question {number} on nothing?" for number in range(256)]
    results = generate(data.experiment.policy, prompts, guide, 8, 256, sample=True)
    return reward.score(prompts, [each.text for each in results]).mean().item()


class Watcher(Callback):
    def __init__(self):
        self.batches, self.rounds = 0, []

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.batches += bool(batch["vanilla"])

    def on_train_epoch_end(self, trainer, module):
        self.rounds.append(module.guide().head.config.rounds)


@pytest.fixture(scope="module")
def two_rounds(data_for, tmp_path_factory):
    folder, watcher = tmp_path_factory.mktemp("two"), Watcher()
    saving = ModelCheckpoint(folder, "{epoch}", monitor="steer/reward_gain/vanilla", mode="max", save_top_k=-1)
    options = {"callbacks": [watcher, saving], "logger": CSVLogger(folder), "enable_checkpointing": True}
    return fit(data_for(), max_epochs=2, **options), watcher, folder


def test_callbacks_loggers_and_checkpoints_see_each_round(two_rounds):
    module, watcher, folder = two_rounds
    assert watcher.rounds == [1, 2] and watcher.batches == 2 * module.rounds["vanilla"].batches > 2
    assert "steer/rho/vanilla" in next(folder.rglob("metrics.csv")).read_text()
    saved, guide = Steer.from_checkpoint(folder / "epoch=1.ckpt"), module.guide()
    assert saved.head.matrix.equal(guide.head.matrix) and saved.strength == guide.strength
    assert sampled_mean(module.data, guide, NO_E) > sampled_mean(module.data, None, NO_E) + 0.1


def test_a_resumed_fit_ends_as_a_straight_one(two_rounds, data_for):
    straight, _, folder = two_rounds
    resumed = fit(data_for(), folder / "epoch=0.ckpt", max_epochs=2)
    torch.testing.assert_close(resumed.guide().head.matrix, straight.guide().head.matrix)
    with pytest.raises(SRSError, match="other data or settings"):
        fit(data_for(kl=0.1), folder / "epoch=0.ckpt", max_epochs=2)


def test_a_checkpoint_from_within_a_round_resumes(two_rounds, data_for, tmp_path):
    saving = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1)
    fit(data_for(), max_epochs=1, callbacks=[saving], enable_checkpointing=True)
    resumed = fit(data_for(), tmp_path / "step=2.ckpt", max_epochs=1)
    torch.testing.assert_close(resumed.guide().head.matrix, two_rounds[0].fitted["vanilla"][0][0].matrix)


def test_the_strength_is_the_gentlest_that_wins_nearly_all(two_rounds):
    curve = figures(two_rounds[0])["curve"]
    sound = [point for point in curve if not point["broken_guards"]]
    [chosen], most = [point for point in sound if point["chosen"]], max(p["reward_gain"]["mean"] for p in sound)
    assert chosen["strength"] == two_rounds[0].guide().strength and chosen["reward_gain"]["mean"] >= 0.95 * most > 0
    assert all(point["reward_gain"]["mean"] < 0.95 * most for point in sound if point["kl"] < chosen["kl"])
    assert 1 < len(curve) <= MOST_TRIALS


def test_steps_hold_what_the_sampler_saw(two_rounds):
    module = two_rounds[0]
    policy, rounds, first = module.data.experiment.policy, module.rounds["vanilla"], module.fitted["vanilla"][0][0]
    model, shifts = policy.model, [0 * first.matrix, first.config.strength * first.matrix]
    for chunks, shift, temperature in zip(rounds.chunks, shifts, (1.0, 0.8), strict=True):
        steps = chunks[0].read(policy.detokenizer, {})
        context = oracles.chat_tokens(policy.tokenizer, chunks[0].prompts[0])
        for row in range(steps.lengths[0], steps.lengths[:2].sum()):  # the second response
            state = oracles.last_state(model, context + steps.tokens[steps.lengths[0] : row].tolist())
            scores, likely = (model.lm_head(state + shift @ state) / temperature).topk(32)
            torch.testing.assert_close(steps.before[row], state, atol=1e-4, rtol=0)
            expected = scores.softmax(-1) @ model.lm_head.weight[likely]
            torch.testing.assert_close(steps.embeddings(model.lm_head.weight)[1][row], expected, atol=1e-3, rtol=0)


def test_a_reward_for_finished_text_alone_still_teaches(two_rounds, data_for):
    whole = {text for chunk in two_rounds[0].rounds["vanilla"].first for text in texts_of(two_rounds[0], chunk)}
    prefix = min(text[:1] for text in whole if text[1:] and text[:1] not in whole)

    def finished_only(prompts, responses):
        if prefix in responses:
            raise ValueError("this is not finished")
        return NO_E.compute(prompts, responses)

    recipes = figures(fit(data_for(FunctionReward(finished_only), kl=0.1)))["recipe"]
    assert "prefixes, near" in figures(two_rounds[0])["recipe"]["rho"]
    assert "prefixes, near" not in recipes["rho"] and recipes["rho"][recipes["chosen"]]["low"] > 0


def texts_of(module, chunk):
    return map(module.data.experiment.policy.detokenizer.text, chunk.exchanges()[1])


CALLS = []


def counted(prompts, responses):
    CALLS.extend(responses)
    return NO_E.compute(prompts, responses)


def test_the_reward_is_called_no_more_than_allowed(data_for):
    with pytest.raises(SRSError, match=r"steer\.reward_calls is 100"):
        fit(data_for(FunctionReward(counted), reward_calls=100))
    assert not CALLS
    recipe = figures(fit(data_for(FunctionReward(counted), reward_calls=2400)))["recipe"]
    assert 96 * 8 + 300 < len(CALLS) <= recipe["reward_calls"] <= 2400 and "prefixes, near" in recipe["rho"]


def test_a_guarded_reward_is_held_while_the_other_is_won(data_for):
    both, kept = Avoid(patterns=["[et]"]), Avoid(patterns=["t"])
    free = fit(data := data_for(both, kl=0.2))
    held = fit(data_for(both, {"kept": kept}, kl=0.2, guards=["kept"]))
    assert figures(held)["recipe"]["held"] == ["kept"]
    base, moved, still = (sampled_mean(data, guide, kept) for guide in (None, free.guide(), held.guide()))
    assert abs(still - base) < (moved - base) / 2
    assert sampled_mean(data, held.guide(), NO_E) > sampled_mean(data, None, NO_E) + 0.1


def test_later_rounds_are_sampled_by_a_server_that_loads_the_head(tiny, data_for, caplog):
    with ModelServer(tiny.policy(), takes_adapters=True) as server:
        fit(data_for(server=server.url, kl=0.3, prompts=4), max_epochs=2)
        steered = [each for each in server.requests if each.get("model", "").startswith("srs-")]
        assert len(steered) > 4 and not server.adapters and "sampled here" not in caplog.text
        server.takes_adapters = False
        fit(data_for(server=server.url, kl=0.2, prompts=4), max_epochs=2)
    assert "cannot load the head" in caplog.text and "--enable-lora" in caplog.text


def test_misuse_is_explained(data_for):
    with pytest.raises(SRSError, match="no head yet"):
        SteerModule().guide()
    with pytest.raises(SRSError, match=r"steer\.guards names 'tone'"):
        data_for(guards=["tone"])
    with pytest.raises(SRSError, match="must list srs"):
        Trainer(**QUIET).fit(SteerModule(shapers=["srs"]), datamodule=data_for())


@pytest.mark.parametrize(
    ("settings", "most_kl", "rounds"),
    [({"sample": True}, 0.05, 2), ({"sample": True}, 99, 1), ({"sample": True, "rounds": 1}, 0.05, 1)],
)
def test_a_head_that_a_guard_cut_short_gets_a_second_round(data_for, monkeypatch, settings, most_kl, rounds):
    def broken(guards, validation, rows):
        return ["loops"] * (kl_a_token(rows) > most_kl)

    monkeypatch.setattr("srs_lightning.training.steer.strength.broken_guards", broken)
    assert fit(data_for(**settings)).guide().head.config.rounds == rounds


def test_a_head_for_length_spares_the_states_at_colons(data_for, monkeypatch):
    """The tiny model seldom writes a colon, so the letter e stands in for one."""
    monkeypatch.setattr(head_maker, "announces", lambda text: text.endswith("e"))
    with patch.object(Solver, "sparing", autospec=True, side_effect=Solver.sparing) as sparing:
        module = fit(data_for(Length(words=1), strength=1.0, guards=["empty"]))
    text, chunks = module.data.experiment.policy.detokenizer.text, module.rounds["vanilla"].sampled_steps()
    expected = [each.after[[text([token]).endswith("e") for token in each.tokens.tolist()]] for each in chunks]
    assert sparing.call_args.args[2].equal(torch.cat(expected)) and len(torch.cat(expected)) > 10


@pytest.mark.parametrize(("settings", "fades"), [({"rounds": 1}, True), ({"kl": 0.2}, False)])
def test_a_strong_head_learns_from_long_responses_unless_its_budget_is_given(data_for, monkeypatch, settings, fades):
    monkeypatch.setattr(head_maker, "LARGE_BUDGET", 0)
    with patch.object(head_maker, "distil", side_effect=head_maker.distil) as distil:
        fit(data_for(guards=["loops"], **settings))
    lessons = {(call.args[0].fades_from, call.args[1].positions.max().item()) for call in distil.call_args_list}
    assert lessons == {(math.inf, 7), *[(8, 39)] * fades}
