"""Training the Steer head, through the command line."""

import json

import oracles
import pytest
import torch
from runs import (
    checkpoint_of,
    generations,
    read,
    refusal,
    small_run,
    snapshot,
    srs,
    tested,
    tokens,
    weights,
    write_prompts,
)

from srs_lightning import Policy, Steer, generate, read_prompts
from srs_lightning.decoding.settings import CDSettings
from srs_lightning.heads.files import read_checkpoint
from srs_lightning.models.pretrained import Pretrained
from srs_lightning.training.pairwise_accuracy import pairwise_accuracy
from srs_lightning.training.steer import matrix as matrix_module
from srs_lightning.training.steer.matrix import MatrixSums
from srs_lightning.training.steer.module import SteerModule
from srs_lightning.training.steer.steps import Steps


def steer_run(tiny, folder, **changes):
    return small_run(tiny, folder) | {"cd.shapers": [], "steer.shapers": ["vanilla"], "steer.rounds": 2} | changes


def matrix_of(run, head="vanilla"):
    return Steer.from_checkpoint(checkpoint_of(run), head).head.matrix


@pytest.fixture(scope="module")
def learned(tiny, tmp_path_factory):
    folder = tmp_path_factory.mktemp("learned")
    run = steer_run(tiny, folder) | {"reward": "plugins:length", "data.samples": 8, "data.held_out": 24}
    run |= {"data.train": write_prompts(folder / "many.jsonl", 88), "data.shard_size": 32, "decoding.batch_size": 32}
    run |= {"data.test": write_prompts(folder / "unseen.jsonl", 32, "test"), "args.shapers": [], "steer.kl": 0.5}
    srs("fit", run)
    return run


def test_it_raises_the_reward_on_unseen_prompts_within_its_budget(learned):
    figures = read(learned["out"], "steer.json")["heads"]["vanilla"]
    first, second = figures["rounds"]
    assert second["sampled_reward"] > first["sampled_reward"] and second["order_low"] > 0.5
    assert figures["kl"] == 0.5 and figures["validation"]["kl"] == pytest.approx(0.5, rel=0.1)
    srs("test", tested(learned))
    assert read(learned["out"])["differences"]["steer"]["base"]["reward"]["low"] > 0


def test_test_generate_and_the_export_give_the_same_tokens(learned, tmp_path, capsys):
    srs("test", tested(learned))
    rows, prompts = generations(learned["out"])["steer"], read_prompts(learned["data.test"])
    srs("export", {"ckpt_path": checkpoint_of(learned), "out": tmp_path / "model"})
    assert [r.token_ids for r in generate(Policy(tmp_path / "model"), prompts, None, 6)] == [
        r["token_ids"] for r in rows
    ]
    card = (tmp_path / "model/README.md").read_text()
    assert "`length`" in card and "KL of 0.5 nats" in card and "24 validation prompts" in card
    capsys.readouterr()
    srs("generate", {"ckpt_path": checkpoint_of(learned), "prompts": learned["data.test"], "max_new_tokens": 6})
    printed = [json.loads(line)["response"] for line in capsys.readouterr().out.splitlines()]
    assert printed == [row["response"] for row in rows]


def test_a_finished_fit_loads_no_model_and_changes_nothing(learned, monkeypatch):
    monkeypatch.setattr(Pretrained, "load", None)
    before = matrix_of(learned), read(learned["out"], "steer.json")
    srs("fit", learned)
    assert matrix_of(learned).equal(before[0]) and read(learned["out"], "steer.json") == before[1]
    assert not (learned["out"] / "earlier").exists()


def test_rounds_resume_and_leave_cd_and_other_heads_as_they_were(tiny, tmp_path, monkeypatch):
    both = {"cd.shapers": ["vanilla"], "steer.shapers": ["vanilla", "srs"]}
    whole, alone = steer_run(tiny, tmp_path, **both), steer_run(tiny, tmp_path, out=tmp_path / "alone")
    srs("fit", whole | {"steer.shapers": []})
    q, store = weights(whole), snapshot(whole["out"] / "rollouts")
    srs("fit", whole)
    assert all(weights(whole)[name].equal(value) for name, value in q.items())
    assert snapshot(whole["out"] / "rollouts").items() >= store.items()
    assert len(list(whole["out"].glob("rollouts/*/manifest.json"))) == 1
    assert set(read_checkpoint(whole["out"] / "checkpoints/best.ckpt")["srs"]["steer"]) == {"vanilla", "srs"}

    fit = SteerModule._fit
    with monkeypatch.context() as patch:
        patch.setattr(SteerModule, "_fit", lambda self, chunks: 1 / 0 if self.matrices else fit(self, chunks))
        with pytest.raises(ZeroDivisionError):
            srs("fit", alone)
    rounds = []
    monkeypatch.setattr(
        SteerModule, "_fit", lambda self, chunks: rounds.append(len(self.matrices)) or fit(self, chunks)
    )
    srs("fit", alone)
    assert (
        rounds == [1]
        and matrix_of(alone).equal(matrix_of(whole))
        and not matrix_of(alone).equal(matrix_of(whole, "srs"))
    )
    srs("fit", alone | {"steer.rounds": 1})
    assert rounds == [1] and not matrix_of(alone).equal(matrix_of(whole)) and (alone["out"] / "earlier").exists()


def test_equal_rewards_give_a_head_that_changes_nothing_and_says_so(tiny, tmp_path, caplog):
    run = steer_run(tiny, tmp_path, reward="test_steer_fitting:constant")
    srs("fit", run | {"data.train": write_prompts(tmp_path / "one.jsonl", 1), "data.held_out": 0})
    assert not matrix_of(run).any() and "changes nothing" in caplog.text
    srs("test", tested(run) | {"args.shapers": []})
    assert tokens(run["out"])["steer"] == tokens(run["out"])["base"]


def constant(prompts, responses):
    return [0.3] * len(responses)


def test_one_sample_a_prompt_is_refused(tiny, tmp_path, capsys):
    assert "data.samples must be at least 2" in refusal(capsys, "fit", steer_run(tiny, tmp_path) | {"data.samples": 1})


def test_steps_hold_what_the_sampler_saw(tiny, tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr(SteerModule, "on_train_end", lambda self: seen.append(self), raising=False)
    srs("fit", steer_run(tiny, tmp_path))
    [module] = seen
    model, shifts = module.run.policy.model, [0 * module.matrices[0], module.matrices[0]]
    for chunks, shift, temperature in zip(module._chunks, shifts, (1.0, 0.8), strict=True):
        steps = chunks[0].read(CDSettings().variant("vanilla"), torch.device("cpu"))
        context = oracles.chat_tokens(module.run.policy.tokenizer, chunks[0].prompts[0])
        for row in range(steps.lengths[0], steps.lengths[:2].sum()):  # the second response
            state = oracles.last_state(model, context + steps.tokens[steps.lengths[0] : row].tolist())
            scores, likely = (model.lm_head(state + shift @ state) / temperature).topk(32)
            torch.testing.assert_close(steps.before[row], state, atol=1e-4, rtol=0)
            expected = scores.softmax(-1) @ model.lm_head.weight[likely]
            torch.testing.assert_close(steps.embeddings(model.lm_head.weight)[1][row], expected, atol=1e-3, rtol=0)


def test_tokens_that_are_never_sampled_are_not_lifted(monkeypatch):
    """Rare tokens lie far out along an axis on which the common ones differ a little, and are rewarded for it."""
    random = torch.Generator().manual_seed(0)
    output = torch.randn(200, 8, generator=random)
    output[:, 0] *= torch.tensor([0.05] * 20 + [3.0] * 180)
    drawn, states = torch.randint(20, (2000,), generator=random), 1 + 0.1 * torch.randn(2000, 8, generator=random)
    values = 10 * output[drawn, 0] + output[drawn, 1]
    choice = torch.arange(20).expand(2000, 20), torch.full((2000, 20), 0.05)
    steps = Steps(states, states, drawn, *choice, torch.ones(2000, dtype=torch.long), [2000], values - values.mean())

    def lift():
        """Of the most favoured rare token, in spreads of the common tokens' values."""
        sums = MatrixSums(output)
        sums.add(steps, steps.rewards)
        found = output @ sums.fit() @ torch.ones(8)
        assert torch.corrcoef(torch.stack([found[:20], output[:20, 1]]))[0, 1] > 0.7
        return ((found[20:].max() - found[:20].mean()) / found[:20].std()).item()

    assert lift() < 4
    monkeypatch.setattr(matrix_module, "_HOLD_DOWN", 0)
    assert lift() > 40


def test_ordering_counts_pairs_within_a_prompt():
    values = torch.tensor([[1.0, 1, 1], [1, 0, 2], [1, 2, 3], [9, 9, 9], [0, 0, 0], [5, 5, 5], [4, 4, 4]])
    figures = pairwise_accuracy(values, [torch.tensor([1.0, 2, 3]), torch.tensor([7.0, 7]), torch.tensor([1.0, 0])])
    expected = {"order_quarter": (1 / 2 + 1) / 2, "order_half": (2 / 3 + 1) / 2, "order_whole": 1}
    assert {key: figures[key] for key in expected} == pytest.approx(expected) and figures["order_low"] < figures[
        "order"
    ]
    assert pairwise_accuracy(values[:2], [torch.ones(2)]) == {}


def test_each_q_head_is_kept_at_its_best_epoch(tiny, tmp_path, capsys):
    run = small_run(tiny, tmp_path) | {"data.held_out": 4, "model.learning_rate": 0.05}
    saved = []
    for epochs in (1, 2, 3, 4):
        srs("fit", run | {"trainer.max_epochs": epochs})
        saved.append(weights(run))
    best, epochs = read_checkpoint(run["out"] / "checkpoints/best.ckpt"), read(run["out"], "training.json")["epochs"]
    chosen = {name: max(range(4), key=lambda epoch: epochs[epoch][f"val/order/{name}"]) for name in ("vanilla", "srs")}
    assert {name: entry["epoch"] for name, entry in best["srs"]["best"].items()} == chosen and min(chosen.values()) < 3
    assert all(value.equal(saved[chosen[key.split(".")[1]]][key]) for key, value in best["state_dict"].items())
    given = run | {"ckpt_path": run["out"] / "checkpoints/best.ckpt"}
    srs("test", given | {"evaluation.methods": ["cd"]})
    assert "use last.ckpt" in refusal(capsys, "fit", given)
