"""The Callbacks of `test` and `predict`: one decodes with every method and measures, and one writes responses."""

from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import SRSError, require_positive
from srs_lightning.evaluation import results
from srs_lightning.evaluation.measurements import MethodMetrics
from srs_lightning.evaluation.methods import BASE, Method, bases_of, best_of_n_method, configured_methods
from srs_lightning.evaluation.pools import Outcome, Row
from srs_lightning.evaluation.selection import sample_counts
from srs_lightning.evaluation.study import Study, data_of
from srs_lightning.files import read_json_lines, set_aside, write_json_lines
from srs_lightning.heads.q import QHead
from srs_lightning.heads.steer import SteerHead
from srs_lightning.models.embedder import Embedder
from srs_lightning.progress import progress_bar
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.results.run_folder import write_results
from srs_lightning.results.schema import Results, ShapingExample
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.held_out import calibration_prompts
from srs_lightning.rollouts.prompt_batches import PromptBatch

_SUFFIXES = {"mean": "", "low": "_low", "high": "_high"}
_PREDICTED = ("id", "prompt", "response", "token_ids", "finished")


class Evaluation(Study):
    """Decodes each test batch with every method, logs the metrics, and writes the generations and results.

    Another Callback finds a batch's responses in `batch.generations`, and in the `outputs` of `on_test_batch_end`.
    `metrics[method][name]` is the torchmetrics Metric that gives one mean of the results, such as `reward` or `kl`.
    Under `Trainer.predict` it decodes with the same methods, and measures nothing.

    Args:
        embedder: Measures coherence. None leaves that out.
        config: The run's configuration, to keep beside the results.
        methods: The methods to run, such as [srs-args, cd]. By default all that are configured. A test always
            runs base too.
        every_n_epochs: In `fit`, decode validation prompts with each head this often. By default never.
        validation_prompts: How many validation prompts that uses, and how many the strength for a `kl` is found on.
        measure_kl: Whether to measure KL. That takes time, and greedy ARGS can then skip no steps.
        best_of_curve: Also report the expected best of every N up to decoding.best_of, from the same samples, and
            the N that plain Best-of-N needs to match each method.
    """

    def __init__(
        self,
        embedder: Embedder | None = None,
        config: str | None = None,
        methods: list[str] | None = None,
        every_n_epochs: int | None = None,
        validation_prompts: int = 64,
        measure_kl: bool = True,
        best_of_curve: bool = False,
    ) -> None:
        require_positive(every_n_epochs=every_n_epochs, validation_prompts=validation_prompts)
        super().__init__(embedder, measure_kl, validation_prompts)
        self.methods, self.every_n_epochs = methods, every_n_epochs
        self._config, self._best_of_curve = config, best_of_curve
        self.metrics: dict[str, MethodMetrics] = {}
        self._bar: Any = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        if stage == "fit" and self.every_n_epochs and not data_of(trainer).validation_prompts:
            raise SRSError("evaluation.every_n_epochs needs validation prompts: set data.held_out or data.validation")

    def planned_methods(
        self, data: RolloutDataModule, heads: Mapping[str, QHead], steer_heads: Mapping[str, SteerHead]
    ) -> list[Method]:
        """The methods of a test, before any is calibrated. It refuses what cannot run, and loads no model."""
        methods = configured_methods(data.experiment, heads, self.methods, steer_heads)
        if self._best_of_curve and data.experiment.decoding.best_of is None:
            raise SRSError("evaluation.best_of_curve goes up to decoding.best_of, which is null")
        if any(method.needs_calibration for method in methods):
            calibration_prompts(data, self._validation_prompts)
        return methods

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self.every_n_epochs is None or (trainer.current_epoch + 1) % self.every_n_epochs:
            return
        self._prepare(trainer)
        run, (heads, steer_heads) = self._run, _heads_of(pl_module)
        prompts, _ = run.truncate_prompts(self._data.validation_prompts[: self._validation_prompts])
        trained = ("base", "cd" if heads else "steer")
        methods = configured_methods(run, heads, None, {} if heads else steer_heads)
        methods = [self._at_its_budget(method) for method in methods if method.family in trained]
        bases, was_training = bases_of(run, methods), pl_module.training
        decoded = {method.name: method for method in (*methods, *bases.values())}
        pl_module.eval()  # a user's network may have dropout
        outcomes = {name: self._evaluator.outcome(method, prompts) for name, method in decoded.items()}
        pl_module.train(was_training)
        content = results.comparison(methods, bases, self._measured(outcomes))
        pl_module.log_dict(_flat("val", content.model_copy(update={"cost": {}})))
        run.release()

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._prepare(trainer)
        run, methods = self._run, self.planned_methods(self._data, *_heads_of(pl_module))
        self._example = self._shaping_example()  # first, so that a model that cannot run fails before decoding
        self._compared = list(map(self._at_its_budget, methods))
        counts = sample_counts(run.decoding.best_of or 1) if self._best_of_curve else []
        self._curve = {count: best_of_n_method(run, count, run.decoding.best_of) for count in counts}
        self._bases = bases_of(run, self._compared, self._curve.values())
        self._start(trainer, [*self._compared, *self._bases.values()], sum(trainer.num_test_batches))
        self.metrics = {name: self._new_metrics() for name in self._decoded}
        self._curve_metrics = {count: self._new_metrics() for count in self._curve}

    def test_batch(self, batch: PromptBatch) -> dict[str, list[Row]]:
        with self._evaluator.on_own_prompts():
            if not (outcomes := self._decode(batch)):
                return {name: [] for name in self._decoded}
            curve = {count: self._evaluator.outcome(method, batch.prompts) for count, method in self._curve.items()}
            self._evaluator.measure([*outcomes.values(), *curve.values()])
        for name, outcome in outcomes.items():
            self.metrics[name].add(outcome, batch.indices)
        for count, outcome in curve.items():
            self._curve_metrics[count].add(outcome, batch.indices)
        return {name: outcome.rows(self._run.seed) for name, outcome in outcomes.items()}

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._prepare(trainer)
        methods = self.planned_methods(self._data, *_heads_of(pl_module))
        if self.methods is not None and BASE.name not in self.methods:
            methods = [method for method in methods if method.name != BASE.name]
        self._start(trainer, list(map(self._at_its_budget, methods)), sum(trainer.num_predict_batches))

    def predict_batch(self, batch: PromptBatch) -> dict[str, list[Row]]:
        with self._evaluator.on_own_prompts():
            outcomes = self._decode(batch)
        rows = {name: outcomes[name].rows(self._run.seed) if outcomes else [] for name in self._decoded}
        return {name: [{key: row[key] for key in _PREDICTED} for row in own] for name, own in rows.items()}

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if self._bar is not None:
            self._bar.close()

    def _start(self, trainer: Trainer, methods: list[Method], batches: float) -> None:
        self._decoded = {method.name: method for method in methods}
        steps = int(batches) * len(self._decoded)
        self._bar = progress_bar("Decoding", steps, "batch", disable=not trainer.is_global_zero)

    def _decode(self, batch: PromptBatch) -> dict[str, Outcome]:
        """Each method's outcome, or none at all if this rank has no prompts left."""
        outcomes = {}
        for name, method in self._decoded.items():
            self._bar.set_postfix_str(name)
            if batch.prompts:
                outcomes[name] = self._evaluator.outcome(method, batch.prompts)
            self._bar.update()
        return outcomes

    def _conclude(self, trainer: Trainer, pl_module: LightningModule, prompts: list[Prompt]) -> None:
        self._bar.close()
        run, every_method = self._run, [*self.metrics.values(), *self._curve_metrics.values()]
        outcomes = [outcome for metrics in every_method for outcome in metrics.outcomes]
        if outcomes and (run.scorers or run.proxy):
            with self._evaluator.on_own_prompts(with_scorers=True):
                self._evaluator.measure(outcomes)
        measured = {name: metrics.compute() for name, metrics in self.metrics.items()}
        curve = {count: metrics.compute() for count, metrics in self._curve_metrics.items()}
        about_length = results.is_about_length(run, _heads_of(pl_module)[1])
        content = results.comparison(self._compared, self._bases, measured, about_length)
        header = self._header(content.settings, measured.values(), getattr(pl_module, "seen_prompts", []))
        content = content.model_copy(update=header)
        content.provenance["checkpoint"] = trainer.ckpt_path and str(trainer.ckpt_path)
        content.best_of_curve = results.best_of_curve(curve, measured) if curve else None
        content.shaping_example = self._example
        pl_module.log_dict(_flat("test", content))
        rows = {name: each.rows for name, each in measured.items()}
        self._ranks.on_rank_zero(lambda: write_results(run.out, content, rows, self._config))

    def _new_metrics(self) -> MethodMetrics:
        return MethodMetrics(self._evaluator, self.embedder, self._run.seed, self._ranks)

    def _shaping_example(self) -> ShapingExample:
        data, run = self._data, self._run
        [prompt], _ = run.truncate_prompts(data.test_prompts[:1])
        [responses] = self._evaluator.samples([prompt], data.samples, data.plan)
        rewards = self._evaluator.scores([(prompt, response) for response in responses])["reward"]
        if self.embedder is not None:
            self.embedder.coherence([prompt.text], responses[:1])
        family = run.cd if run.cd.shapers else run.args
        return results.shaping_example(prompt.text, rewards, family.variants(), family.strength)


class ResponseWriter(Callback):
    """Writes what `Trainer.predict` decodes on all ranks to `predictions/<method>.jsonl`, in the prompts' order."""

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._rows: list[tuple[int, str, Row]] = []

    def on_predict_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Mapping[str, list[Row]],
        batch: PromptBatch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        for method, rows in outputs.items():
            self._rows += [(index, method, row) for index, row in zip(batch.indices, rows, strict=True)]

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        ranks, folder = Ranks.of(trainer), data_of(trainer).experiment.out / "predictions"
        files: dict[Path, list[Row]] = {}
        for _, method, row in sorted(chain(*ranks.gather(self._rows)), key=lambda each: each[0]):
            files.setdefault(folder / f"{method}.jsonl", []).append(row)

        def write() -> None:
            if {path: read_json_lines(path) for path in folder.glob("*.jsonl")} != files:
                set_aside(folder.parent, [folder.name], "An earlier prediction gave other responses")
                for path, rows in files.items():
                    write_json_lines(path, rows)

        ranks.on_rank_zero(write)


def _heads_of(module: LightningModule) -> tuple[Mapping[str, QHead], Mapping[str, SteerHead]]:
    return getattr(module, "heads", {}), getattr(module, "steer_heads", {})


def _flat(stage: str, content: Results) -> dict[str, float]:
    """Names such as test/srs-args/reward, test/srs-args/reward_low and test/srs-args_vs_base/reward."""
    groups: dict[str, dict[str, Any]] = {name: dict(metrics) for name, metrics in content.metrics.items()}
    for method, baselines in content.differences.items():
        groups |= {f"{method}_vs_{baseline}": metrics for baseline, metrics in baselines.items()}
    for method, match in content.best_of_curve.matches.items() if content.best_of_curve else ():
        groups[method]["matching_n"] = match
    for method in content.kl_is_bound:
        groups[method]["kl_bound"] = groups[method].pop("kl")
    logged = {
        f"{group}/{metric}{suffix}": getattr(interval, part)
        for group, metrics in groups.items()
        for metric, interval in metrics.items()
        for part, suffix in _SUFFIXES.items()
    }
    logged |= {f"{method}/{name}": value for method, cost in content.cost.items() for name, value in cost.items()}
    logged |= {f"{method}/openings_alike": found.alike for method, found in content.openings.items()}
    return {f"{stage}/{name}": value for name, value in logged.items() if value is not None}
