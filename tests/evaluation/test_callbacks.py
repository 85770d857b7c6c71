"""The evaluation under a plain Trainer, as a user's own Callback and logger see it."""

from dataclasses import replace

import pytest
from lightning import Callback, Trainer
from plugins import length
from runs import generations, read, write_prompts

from srs_lightning import (
    ARGS,
    ARGSSettings,
    BestOfN,
    DecodingSettings,
    Embedder,
    Evaluation,
    Experiment,
    FunctionReward,
    MeanReward,
    Policy,
    QModule,
    RolloutDataModule,
    SRSError,
    SteerModule,
    SteerSettings,
    generate,
)
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.evaluation.callbacks import ResponseWriter
from srs_lightning.evaluation.comparison import is_about_length
from srs_lightning.files import read_json_lines
from srs_lightning.prompts.prompt import as_prompts
from srs_lightning.rollouts.prompt_batches import prompt_batches

QUIET = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False, "accelerator": "cpu"}


class Watcher(Callback):
    def __init__(self):
        self.batches = []

    def on_test_batch_end(self, trainer, pl_module, outputs, batch, batch_idx):
        assert outputs == batch.generations
        self.batches.append(outputs)


@pytest.fixture(scope="module")
def data(tiny, tmp_path_factory):
    folder, policy = tmp_path_factory.mktemp("callbacks"), Policy(tiny.policy())
    files = {"train": write_prompts(folder / "train.jsonl", 8), "test": write_prompts(folder / "test.jsonl", 5, "test")}

    def make(out, **settings):
        settings |= {"args": ARGSSettings(["vanilla"]), "decoding": DecodingSettings(batch_size=2, best_of=2)}
        run = Experiment(policy, FunctionReward(length), out, 5, cache=folder / "cache", **settings)
        return RolloutDataModule(run, **{part: str(path) for part, path in files.items()}, held_out=2, samples=3)

    return make


def test_a_callback_sees_each_batch_and_the_metrics_are_logged(data, tiny, tmp_path):
    watcher, evaluation = Watcher(), Evaluation(Embedder(tiny.embedder()))
    [logged] = Trainer(callbacks=[watcher, evaluation], **QUIET).test(QModule(), data(tmp_path), verbose=False)
    assert [len(batch["args"]) for batch in watcher.batches] == [2, 2, 1]
    for method, rows in generations(tmp_path).items():
        seen = {row["id"]: row for batch in watcher.batches for row in batch[method]}
        assert [seen[row["id"]] for row in rows] == rows
        for name in ("reward", "diversity", "coherence", "kl", "nll", "length"):
            expected = read(tmp_path)["methods"][method][name]
            assert expected["mean"] == pytest.approx(sum(row[name] for row in rows) / 5)
            computed = {part: value.item() for part, value in evaluation.metrics[method][name].compute().items()}
            assert computed == expected
        assert logged[f"test/{method}/length_high"] == pytest.approx(expected["high"], abs=1e-6)
    names = ["best-of-n/kl_bound", "args/kl", "args/loops", "args/relative_seconds", "args/openings_alike"]
    assert {f"test/{name}" for name in [*names, "best-of-n_vs_sampled-base/reward"]} <= logged.keys()


def test_the_results_come_from_the_metrics_states(data, tmp_path):
    class Raising(Callback):
        def on_test_epoch_end(self, trainer, pl_module):
            metric = evaluation.metrics["args"]["reward"]
            assert isinstance(metric, MeanReward)
            metric.values = [values + 100 for values in metric.values]

    evaluation = Evaluation()
    [logged] = Trainer(callbacks=[Raising(), evaluation], **QUIET).test(QModule(), data(tmp_path), verbose=False)
    args, base = (sum(row["reward"] for row in generations(tmp_path)[name]) / 5 for name in ("args", "base"))
    assert read(tmp_path)["methods"]["args"]["reward"]["mean"] == pytest.approx(args + 100)
    assert logged["test/args_vs_base/reward"] == pytest.approx(args + 100 - base)


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true"])
def test_a_bare_trainer_tests_and_predicts_what_generate_gives(data, tmp_path, precision):
    served, trainer = data(tmp_path), Trainer(precision=precision, **QUIET)
    run = served.experiment
    run.cache = None
    guides = {"base": None, "best-of-n": BestOfN(length, 2), "args": ARGS(length)}
    expected = {name: generate(run.policy, served.test_prompts, guide, 5) for name, guide in guides.items()}
    batches = trainer.predict(QModule(), served)
    assert not (tmp_path / "results.json").exists() and list(batches[0]) == list(guides)
    trainer.test(QModule(), served, verbose=False)
    for name, results in expected.items():
        predicted = {row["id"]: row for batch in batches for row in batch[name]}
        assert [predicted[prompt.id] for prompt in served.test_prompts] == [
            {"id": p.id, "prompt": p.text, "response": r.text, "token_ids": r.token_ids, "finished": r.finished}
            for p, r in zip(served.test_prompts, results, strict=True)
        ]
        nll = sum(result.nll for result in results) / 5
        assert trainer.callback_metrics[f"test/{name}/nll"].item() == pytest.approx(nll, abs=1e-4)


def test_predictions_are_written_for_the_methods_asked_for_and_earlier_ones_are_kept(data, tmp_path):
    def predict(*methods):
        Trainer(callbacks=[Evaluation(methods=list(methods)), ResponseWriter()], **QUIET).predict(QModule(), served)

    served = data(tmp_path, scorers={"never": FunctionReward(lambda prompts, responses: 1 / 0)})
    predict("args"), predict("args")
    assert [path.name for path in tmp_path.glob("predictions/*")] == ["args.jsonl"]
    rows = read_json_lines(tmp_path / "predictions/args.jsonl")
    assert [row["id"] for row in rows] == [prompt.id for prompt in served.test_prompts]
    predict("base")
    assert read_json_lines(tmp_path / "earlier/1/predictions/args.jsonl") == rows


def test_a_trainer_without_our_data_is_told_so():
    with pytest.raises(SRSError, match="RolloutDataModule"):
        Trainer(**QUIET).predict(QModule(), [["Hi"]])


def test_with_a_proxy_the_metric_holds_the_true_reward(data, tmp_path):
    proxy = FunctionReward(lambda prompts, responses: [-len(response) for response in responses])
    [logged] = Trainer(callbacks=[Evaluation()], **QUIET).test(QModule(), data(tmp_path, proxy=proxy), verbose=False)
    rows = generations(tmp_path)["args"]
    assert logged["test/args/reward"] == pytest.approx(sum(len(row["response"]) / 4 for row in rows) / 5)


def test_a_steer_module_is_validated_and_tested_and_its_fit_says_if_length_may_change(data, tmp_path):
    settings = SteerSettings(["vanilla"], strength=3, rounds=1, check_tokens=None)
    served, module, watcher = data(tmp_path, steer=settings), SteerModule(), Watcher()
    trainer = Trainer(callbacks=[Evaluation(every_n_epochs=1), watcher], **QUIET)
    trainer.fit(module, served)
    assert "val/steer_vs_base/reward" in trainer.callback_metrics
    head, run = module.steer_heads["vanilla"], served.experiment
    for is_found in (False, True):
        head.config.validation["changes"]["reward_is_about_length"] = is_found
        trainer.test(module, served, verbose=False)
        assert {one["reward_is_about_length"] for one in read(tmp_path)["changes"].values()} == {is_found}
    assert not is_about_length(replace(run, reward=FunctionReward(lambda p, r: [0] * len(r))), module.steer_heads)
    expected = generate(run.policy, served.test_prompts, module.guide(), 5)
    assert [row["token_ids"] for row in generations(tmp_path)["steer"]] == [one.token_ids for one in expected]
    assert sum(len(batch["steer"]) for batch in watcher.batches) == 2 * 5


@pytest.mark.parametrize(("limit", "count"), [(2, 4), (0.4, 2)])
def test_limit_test_batches_keeps_the_first_prompts_and_says_so(data, tmp_path, limit, count):
    served = data(tmp_path)
    Trainer(callbacks=[Evaluation()], limit_test_batches=limit, **QUIET).test(QModule(), served, verbose=False)
    assert [row["id"] for row in generations(tmp_path)["args"]] == [p.id for p in served.test_prompts[:count]]
    results = read(tmp_path)
    assert results["methods"]["args"]["n"] == count and f"the first {count} of the 5" in results["notes"][0]


@pytest.mark.parametrize("name", ["tokens", "low"])
def test_a_scorer_whose_numbers_others_would_overwrite_is_refused(data, tmp_path, name):
    with pytest.raises(SRSError, match=f"use reward_{name} for another number"):
        Trainer(**QUIET).test(QModule(), data(tmp_path, scorers={name: FunctionReward(length)}))


def test_no_batches_are_refused(data, tmp_path):
    with pytest.raises(SRSError, match="nothing to measure"):
        Trainer(callbacks=[Evaluation()], limit_test_batches=0, **QUIET).test(QModule(), data(tmp_path))


@pytest.mark.parametrize("limit", [1.0, 0.3, 3])
@pytest.mark.parametrize("size", [3, 8])
def test_ranks_get_each_prompt_of_one_rank_once_in_equally_many_batches(size, limit):
    prompts = as_prompts([f"{'so ' * (index % 5)}{index}?" for index in range(13)])

    def served(ranks):
        batches = prompt_batches(prompts, 2, ranks, limit)
        return batches[: limit if isinstance(limit, int) else int(limit * len(batches))]  # as Lightning does

    shares = [served(Ranks(rank, size)) for rank in range(size)]
    alone = sorted(index for batch in served(Ranks()) for index in batch.indices)
    assert sorted(index for share in shares for batch in share for index in batch.indices) == alone
    assert alone == list(range(len(alone))) and alone and len(set(map(len, shares))) == 1
