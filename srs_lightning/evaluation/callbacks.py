"""The Callback that decodes test batches with every method, feeds the Metrics, and writes the results."""

from collections.abc import Mapping
from typing import Any

from lightning import LightningModule, Trainer

from srs_lightning.errors import SRSError, require_positive
from srs_lightning.evaluation import results
from srs_lightning.evaluation.matching import sample_counts
from srs_lightning.evaluation.methods import Method, best_of_n_method, configured_methods, sampled_base
from srs_lightning.evaluation.metrics.means import Coherence, Diversity, MeanReward
from srs_lightning.evaluation.pools import Outcome
from srs_lightning.evaluation.study import Study, data_of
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


class Evaluation(Study):
    """Decodes each test batch with every method, logs the metrics, and writes the generations and results.

    Another Callback finds a batch's responses in `batch.generations`, and in the `outputs` of `on_test_batch_end`.
    During a test, `metrics[method]` holds that method's torchmetrics Metrics: reward, diversity and coherence.

    Args:
        embedder: Measures coherence. None leaves that out.
        config: The run's configuration, to keep beside the results.
        methods: The methods to run, such as [srs-args, cd]. By default all that are configured. Base always runs.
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
        self.metrics: dict[str, dict[str, Any]] = {}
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
        methods = [self._calibrate.required(method) for method in methods if method.family in trained]
        outcomes = self._evaluator.outcomes({method.name: method for method in methods}, prompts)
        content = results.comparison(run, methods, outcomes, self._evaluator.metrics)
        pl_module.log_dict(_flat("val", content.model_copy(update={"cost": {}})))
        run.release()

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_test_start(trainer, pl_module)
        run, methods = self._run, self.planned_methods(self._data, *_heads_of(pl_module))
        self._example = self._shaping_example()  # first, since it tries every model
        self._compared = list(map(self._calibrate.required, methods))
        counts = sample_counts(run.decoding.best_of or 1) if self._best_of_curve else []
        self._curve = {count: best_of_n_method(run, count, run.decoding.best_of) for count in counts}
        self._sampled_base = sampled_base(run, [*methods, *self._curve.values()])
        self._decoded = {method.name: method for method in (*self._compared, self._sampled_base) if method}
        self.metrics = {name: self._new_metrics() for name in self._decoded}
        steps = sum(trainer.num_test_batches) * len(self._decoded)
        self._bar = progress_bar("Decoding", steps, "batch", disable=not trainer.is_global_zero)

    def on_test_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: PromptBatch, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        super().on_test_batch_start(trainer, pl_module, batch, batch_idx)
        batch.generations = {name: [] for name in self._decoded}
        outcomes: dict[str, Outcome] = {}
        with self._evaluator.on_own_prompts():
            for name, method in self._decoded.items():
                self._bar.set_postfix_str(name)
                outcomes |= {name: self._evaluator.outcome(method, batch.prompts)} if batch.prompts else {}
                self._bar.update()
            self._evaluator.measure(list(outcomes.values()))
            measured = self._evaluator.metrics
        for name, outcome in outcomes.items():
            batch.generations[name] = rows = outcome.rows(measured, self._run.seed)
            responses = [row["response"] for row in rows]
            _update(self.metrics[name], batch.prompts, responses, outcome.table(measured))

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if self._bar is not None:
            self._bar.close()

    def _conclude(self, trainer: Trainer, pl_module: LightningModule, prompts: list[Prompt]) -> None:
        """The batches' responses come back from the cache. Only the rewards that guide nothing have yet to run."""
        self._bar.close()
        run, evaluator, metrics = self._run, self._evaluator, self._evaluator.metrics
        outcomes: dict[Any, Outcome] = evaluator.outcomes(self._decoded | self._curve, prompts)
        curve = {count: outcomes.pop(count) for count in self._curve}
        rows = {name: outcome.rows(metrics, run.seed) for name, outcome in outcomes.items()}
        if run.proxy is not None:  # the reward is then one of those
            own = slice(self._ranks.rank, None, self._ranks.size)
            for name, outcome in outcomes.items():
                responses = [row["response"] for row in rows[name][own]]
                _update(self.metrics[name], prompts[own], responses, {"reward": outcome.values("reward")[own]})
        about_length = results.is_about_length(run, _heads_of(pl_module)[1])
        content = results.comparison(run, self._compared, outcomes, metrics, self._sampled_base, about_length)
        header = self._header(list(map(evaluator.key, self._compared)), getattr(pl_module, "seen_prompts", []))
        content = content.model_copy(update=header)
        content.provenance["checkpoint"] = trainer.ckpt_path and str(trainer.ckpt_path)
        content.best_of_curve = results.best_of_curve(curve, outcomes, metrics) if curve else None
        content.shaping_example = self._example
        pl_module.log_dict(_flat("test", content) | self._computed())
        self._ranks.on_rank_zero(lambda: write_results(run.out, content, rows, self._config))

    def _new_metrics(self) -> dict[str, Any]:
        # They stay on the CPU and sync over our gloo group, whose timeout outlasts any decoding.
        gather = self._ranks.gather
        options: dict[str, Any] = {"dist_sync_fn": lambda state, group: gather(state)}
        metrics = {"reward": MeanReward(self._run.reward, **options), "diversity": Diversity(**options)}
        metrics |= {"coherence": Coherence(self.embedder, **options)} if self.embedder else {}
        _update(metrics, [], [], dict.fromkeys(metrics, ()))  # a rank may get no prompt at all
        return metrics

    def _computed(self) -> dict[str, float]:
        return {
            f"test/{method}/{name}{_SUFFIXES[part]}": value.item()
            for method, metrics in self.metrics.items()
            for name, metric in metrics.items()
            for part, value in metric.compute().items()
            if not value.isnan()
        }

    def _shaping_example(self) -> ShapingExample:
        data, run = self._data, self._run
        [prompt], _ = run.truncate_prompts(data.test_prompts[:1])
        [responses] = self._evaluator.samples([prompt], data.samples, data.plan)
        rewards = self._evaluator.scores([(prompt, response) for response in responses])["reward"]
        if self.embedder is not None:
            self.embedder.coherence([prompt.text], responses[:1])
        family = run.cd if run.cd.shapers else run.args
        return results.shaping_example(prompt.text, rewards, family.variants(), family.strength)


def _heads_of(module: LightningModule) -> tuple[Mapping[str, QHead], Mapping[str, SteerHead]]:
    return getattr(module, "heads", {}), getattr(module, "steer_heads", {})


def _update(metrics: Mapping[str, Any], prompts: list[Prompt], responses: list[str], known: Mapping[str, Any]) -> None:
    for name in metrics.keys() & known.keys():
        texts = [responses] if name == "diversity" else [prompts, responses]
        metrics[name].update(*texts, known=known[name])


def _flat(stage: str, content: Results) -> dict[str, float]:
    """Names such as test/srs-args/reward, test/srs-args/reward_low and test/srs-args_vs_base/reward."""
    groups: dict[str, dict[str, Any]] = {name: dict(metrics) for name, metrics in content.metrics.items()}
    for method, baselines in content.differences.items():
        groups |= {f"{method}_vs_{baseline}": metrics for baseline, metrics in baselines.items()}
    for method, match in content.best_of_curve.matches.items() if content.best_of_curve else ():
        groups[method]["matching_n"] = match
    for method in content.kl_is_bound:
        groups[method]["kl_bound"] = groups[method].pop("kl")
    figures = {
        f"{group}/{metric}{suffix}": getattr(interval, part)
        for group, metrics in groups.items()
        for metric, interval in metrics.items()
        for part, suffix in _SUFFIXES.items()
    }
    figures |= {f"{method}/{name}": value for method, cost in content.cost.items() for name, value in cost.items()}
    figures |= {f"{method}/openings_alike": found.alike for method, found in content.openings.items()}
    return {f"{stage}/{name}": value for name, value in figures.items() if value is not None}
