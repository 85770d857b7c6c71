"""The Callbacks of `test` and `predict`: one decodes with every method and measures, and one writes responses."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from lightning import Callback, LightningModule, Trainer

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import SRSError, require_positive
from srs_lightning.evaluation.comparison import best_of_curve, compare_methods, is_about_length, shaping_example
from srs_lightning.evaluation.evaluator import gather_in_order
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
from srs_lightning.results.run_folder import write_results
from srs_lightning.results.schema import Results, ShapingExample
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.held_out import calibration_prompts
from srs_lightning.rollouts.prompt_batches import PromptBatch

_PREDICTED_KEYS = ("id", "prompt", "response", "token_ids", "finished")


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
        self._config, self._has_curve = config, best_of_curve
        self.metrics: dict[str, MethodMetrics] = {}
        self._bar: Any = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        if stage == "fit" and self.every_n_epochs and not self._data.validation_prompts:
            raise SRSError("evaluation.every_n_epochs needs validation prompts: set data.held_out or data.validation")

    def planned_methods(
        self, data: RolloutDataModule, heads: Mapping[str, QHead], steer_heads: Mapping[str, SteerHead]
    ) -> list[Method]:
        """The methods of a test, before any is calibrated. It refuses what cannot run, and loads no model."""
        methods = configured_methods(data.experiment, heads, self.methods, steer_heads)
        if self._has_curve and data.experiment.decoding.best_of is None:
            raise SRSError("evaluation.best_of_curve goes up to decoding.best_of, which is null")
        if any(method.needs_calibration for method in methods):
            calibration_prompts(data, self._validation_prompts)
        return methods

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Decode validation prompts with the heads that are being trained, and log their metrics."""
        if self.every_n_epochs is None or (trainer.current_epoch + 1) % self.every_n_epochs:
            return
        self._make_evaluators(trainer)
        run, (heads, steer_heads) = self._run, _heads_of(pl_module)
        prompts, _ = run.truncate_prompts(self._data.validation_prompts[: self._validation_prompts])
        was_training = pl_module.training
        pl_module.eval()  # a user's network may have dropout
        methods = [
            self._calibrated_or_refused(method)
            for method in configured_methods(run, heads, None, {} if heads else steer_heads)
            if method.family in ("base", "cd" if heads else "steer")
        ]
        bases = bases_of(run, methods)
        to_decode, local_prompts = _by_name([*methods, *bases.values()]), self._local_share(prompts)
        outcomes = {name: self._evaluator.decode(method, local_prompts) for name, method in to_decode.items()}
        pl_module.train(was_training)
        measured = self._measure(outcomes.values())
        results = compare_methods(methods, bases, {name: measured[outcome] for name, outcome in outcomes.items()})
        results.cost = {}
        pl_module.log_dict(_logged_values("val", results))
        run.release()

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_test_start(trainer, pl_module)
        run, methods = self._run, self.planned_methods(self._data, *_heads_of(pl_module))
        # The example comes first, so that a model that cannot run fails before hours of decoding.
        self._example = self._shaping_example() if trainer.is_global_zero else None
        self._compared = list(map(self._calibrated_or_refused, methods))
        counts = sample_counts(run.decoding.best_of or 1) if self._has_curve else []
        self._curve = {count: best_of_n_method(run, count, run.decoding.best_of) for count in counts}
        self._bases = bases_of(run, self._compared, self._curve.values())
        self._start_decoding(trainer, [*self._compared, *self._bases.values()], sum(trainer.num_test_batches))
        self.metrics = {name: MethodMetrics(self._evaluator) for name in self._to_decode}
        self._curve_metrics = {count: MethodMetrics(self._evaluator) for count in self._curve}

    def test_batch(self, batch: PromptBatch) -> dict[str, list[Row]]:
        outcomes = self._decode(batch)
        prompts = dict(zip(batch.indices, batch.prompts, strict=True))
        curve = {count: self._evaluator.decode(method, prompts) for count, method in self._curve.items()}
        self._evaluator.measure([*outcomes.values(), *curve.values()])
        for name, outcome in outcomes.items():
            self.metrics[name].add(outcome)
        for count, outcome in curve.items():
            self._curve_metrics[count].add(outcome)
        return {name: outcome.rows(self._run.seed) for name, outcome in outcomes.items()}

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._make_evaluators(trainer)
        methods = self.planned_methods(self._data, *_heads_of(pl_module))
        if self.methods is not None and BASE.name not in self.methods:
            methods = [method for method in methods if method.name != BASE.name]
        self._start_decoding(trainer, map(self._calibrated_or_refused, methods), sum(trainer.num_predict_batches))

    def predict_batch(self, batch: PromptBatch) -> dict[str, list[Row]]:
        return {
            name: [{key: row[key] for key in _PREDICTED_KEYS} for row in outcome.rows(self._run.seed)]
            for name, outcome in self._decode(batch).items()
        }

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if self._bar is not None:
            self._bar.close()

    def _start_decoding(self, trainer: Trainer, methods: Iterable[Method], batches: float) -> None:
        self._to_decode = _by_name(methods)
        self._evaluator.show_progress = False  # one bar covers the whole loop
        steps = int(batches) * len(self._to_decode)
        self._bar = progress_bar("Decoding", steps, "batch", disable=not trainer.is_global_zero)

    def _decode(self, batch: PromptBatch) -> dict[str, Outcome]:
        prompts, outcomes = dict(zip(batch.indices, batch.prompts, strict=True)), {}
        for name, method in self._to_decode.items():
            self._bar.set_postfix_str(name)
            outcomes[name] = self._evaluator.decode(method, prompts)
            self._bar.update()
        return outcomes

    def _conclude(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.close()
        self._evaluator.show_progress = True
        all_metrics = [*self.metrics.values(), *self._curve_metrics.values()]
        self._evaluator.apply_scorers(outcome for metrics in all_metrics for outcome in metrics.outcomes)
        measured = {name: metrics.compute() for name, metrics in self.metrics.items()}
        curve = {count: metrics.compute() for count, metrics in self._curve_metrics.items()}

        about_length = is_about_length(self._run, _heads_of(pl_module)[1])
        results = compare_methods(self._compared, self._bases, measured, about_length)
        header = self._header(results.settings, measured.values(), getattr(pl_module, "seen_prompts", []))
        results = results.model_copy(update=header)
        results.provenance["checkpoint"] = trainer.ckpt_path and str(trainer.ckpt_path)
        results.best_of_curve = best_of_curve(curve, measured) if curve else None
        results.shaping_example = self._example
        pl_module.log_dict(_logged_values("test", results))
        rows = {name: measurement.rows for name, measurement in measured.items()}
        self._ranks.on_rank_zero(lambda: write_results(self._run.out, results, rows, self._config))

    def _shaping_example(self) -> ShapingExample:
        data, run = self._data, self._run
        [prompt], _ = run.truncate_prompts(data.test_prompts[:1])
        exchanges = self._evaluator.base_samples([prompt], data.samples, data.plan)
        scores = {name: self._evaluator.values(name, exchanges) for name in self._evaluator.rewards}
        if self.embedder is not None:
            self._evaluator.values("coherence", exchanges[:1])
        return shaping_example(prompt.text, scores["reward"], run.cd if run.cd.shapers else run.args)


class ResponseWriter(Callback):
    """Writes what `Trainer.predict` decodes on all ranks to `predictions/<method>.jsonl`, in the prompts' order."""

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._rows: dict[str, dict[int, Row]] = defaultdict(dict)  # by method, then by the prompt's index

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
            self._rows[method] |= zip(batch.indices, rows, strict=True)

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        ranks, folder = Ranks.of(trainer), data_of(trainer).experiment.out / "predictions"
        files = {
            folder / f"{method}.jsonl": list(gather_in_order(ranks, rows).values())
            for method, rows in self._rows.items()
        }

        def write() -> None:
            if {path: read_json_lines(path) for path in folder.glob("*.jsonl")} != files:
                set_aside(folder.parent, [folder.name], "An earlier prediction gave other responses")
                for path, rows in files.items():
                    write_json_lines(path, rows)

        ranks.on_rank_zero(write)


def _heads_of(module: LightningModule) -> tuple[Mapping[str, QHead], Mapping[str, SteerHead]]:
    return getattr(module, "heads", {}), getattr(module, "steer_heads", {})


def _by_name(methods: Iterable[Method]) -> dict[str, Method]:
    return {method.name: method for method in methods}


def _logged_values(stage: str, results: Results) -> dict[str, float]:
    """The results under names such as test/srs-args/reward, test/srs-args/reward_low and test/args_vs_base/reward."""
    groups: dict[str, dict[str, Any]] = {method: dict(metrics) for method, metrics in results.metrics.items()}
    for method, baselines in results.differences.items():
        groups |= {f"{method}_vs_{baseline}": metrics for baseline, metrics in baselines.items()}
    for method, match in results.best_of_curve.matches.items() if results.best_of_curve else ():
        groups[method]["matching_n"] = match
    for method in results.kl_is_bound:
        groups[method]["kl_bound"] = groups[method].pop("kl")
    values = {
        f"{group}/{metric}{suffix}": value
        for group, metrics in groups.items()
        for metric, interval in metrics.items()
        for suffix, value in (("", interval.mean), ("_low", interval.low), ("_high", interval.high))
    }
    values |= {f"{method}/{name}": value for method, cost in results.cost.items() for name, value in cost.items()}
    values |= {f"{method}/openings_alike": openings.alike for method, openings in results.openings.items()}
    return {f"{stage}/{name}": value for name, value in values.items() if value is not None}
