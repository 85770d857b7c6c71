"""The Callbacks that decode and measure."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import SRSError, require_positive
from srs_lightning.evaluation import results
from srs_lightning.evaluation.calibration import all_calibrated, calibration_prompts, needs_calibration
from srs_lightning.evaluation.evaluator import Evaluator
from srs_lightning.evaluation.matching import sample_counts
from srs_lightning.evaluation.methods import (
    BASE,
    Method,
    best_of_n_method,
    cd_methods,
    configured_methods,
    sampled_base,
)
from srs_lightning.evaluation.pools import Outcome, Row
from srs_lightning.evaluation.studies.agreement import reward_agreement
from srs_lightning.files import digest, set_aside, write_atomically, write_json_lines
from srs_lightning.heads.q import QHead
from srs_lightning.heads.steer import SteerHead
from srs_lightning.models.embedder import Embedder
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.prompts.splits import content_key
from srs_lightning.results import schema
from srs_lightning.results.run_folder import has_file, set_aside_earlier, write_file
from srs_lightning.results.schema import Results
from srs_lightning.rollouts.datamodule import RolloutDataModule

log = logging.getLogger(__name__)


def data_of(trainer: Trainer) -> RolloutDataModule:
    return trainer.datamodule  # type: ignore[attr-defined]


def evaluator_of(trainer: Trainer, embedder: Embedder | None, measure_kl: bool = True) -> Evaluator:
    if embedder is not None and embedder.device is None:
        embedder.device = trainer.strategy.root_device
    return Evaluator(data_of(trainer).experiment, embedder, Ranks.of(trainer), measure_kl)


class Evaluation(Callback):
    """Decodes the test prompts with every method, logs the metrics, and writes the generations and results.

    Args:
        embedder: Measures coherence. None leaves that out.
        config: The run's configuration, to keep beside the results.
        methods: The methods to run, such as [srs-args, cd]. By default all that are configured. Base always runs.
        every_n_epochs: In `fit`, decode validation prompts with each Q head this often. By default never.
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
        self.embedder, self.methods, self._config = embedder, methods, config
        self.every_n_epochs, self._validation_prompts = every_n_epochs, validation_prompts
        self._measure_kl, self._best_of_curve = measure_kl, best_of_curve

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit" and self.every_n_epochs and not data_of(trainer).validation_prompts:
            raise SRSError("evaluation.every_n_epochs needs validation prompts: set data.held_out or data.validation")

    def planned_methods(
        self, data: RolloutDataModule, heads: Mapping[str, QHead], steer_heads: Mapping[str, SteerHead]
    ) -> list[Method]:
        """The methods of a test, before any is calibrated. It refuses what cannot run, and loads no model."""
        methods = configured_methods(data.experiment, heads, self.methods, steer_heads)
        if self._best_of_curve and data.experiment.decoding.best_of is None:
            raise SRSError("evaluation.best_of_curve goes up to decoding.best_of, which is null")
        if any(map(needs_calibration, methods)):
            calibration_prompts(data, self._validation_prompts)
        return methods

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self.every_n_epochs is None or (trainer.current_epoch + 1) % self.every_n_epochs:
            return
        data, evaluator = data_of(trainer), evaluator_of(trainer, self.embedder, self._measure_kl)
        prompts, _ = data.experiment.truncate_prompts(data.validation_prompts[: self._validation_prompts])
        methods = [BASE, *cd_methods(data.experiment, pl_module.heads)]
        methods = all_calibrated(evaluator_of(trainer, None), methods, prompts)
        outcomes = _by_name(methods, evaluator.outcomes(methods, prompts))
        content = results.comparison(data.experiment, methods, outcomes, evaluator.metrics)
        pl_module.log_dict(_flat("val", content.model_copy(update={"cost": {}})))
        data.experiment.release()

    def on_test_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        data, evaluator = data_of(trainer), evaluator_of(trainer, self.embedder, self._measure_kl)
        run, metrics = data.experiment, evaluator.metrics
        prompts, shortened = run.truncate_prompts(data.test_prompts)
        methods = self.planned_methods(data, pl_module.heads, getattr(pl_module, "steer_heads", {}))
        notes = prompt_notes(data, pl_module.seen_prompts, shortened)
        measures_key = evaluator.measures_key(prompts)
        example = self._shaping_example(data, evaluator, prompts[0])  # first, since it tries every model
        if any(map(needs_calibration, methods)):
            held_out = calibration_prompts(data, self._validation_prompts)
            methods = all_calibrated(evaluator_of(trainer, None), methods, held_out)
        counts = sample_counts(run.decoding.best_of or 1) if self._best_of_curve else []
        ladder = [best_of_n_method(run, count, run.decoding.best_of) for count in counts]
        stand_in = sampled_base(run, [*methods, *ladder])
        named = [*methods, *filter(None, [stand_in])]
        found = evaluator.outcomes([*named, *ladder], prompts)
        outcomes, curve = _by_name(named, found[: len(named)]), dict(zip(counts, found[len(named) :], strict=True))
        content = results.comparison(run, methods, outcomes, metrics, stand_in)
        content.provenance = results.provenance(run) | {
            "embedder": self.embedder and self.embedder.label,
            "data": data.sources["test"],
            "checkpoint": trainer.ckpt_path and str(trainer.ckpt_path),
        }
        content.notes, content.shaping_example = notes, example
        content.best_of_curve = results.best_of_curve(curve, outcomes, metrics) if curve else None
        content.key = digest(list(map(evaluator.key, methods)), measures_key, list(map(Prompt.record, prompts)))
        pl_module.log_dict(_flat("test", content))
        folders = {method.name: "generations" if method in methods else "baselines" for method in named}
        tables = {f"{folder}/{name}.jsonl": outcomes[name].rows(metrics, run.seed) for name, folder in folders.items()}
        Ranks.of(trainer).on_rank_zero(lambda: self._write(run.out, tables, content))

    def _write(self, out: Path, tables: Mapping[str, list[Row]], content: Results) -> None:
        """`results.json` goes first and comes last, so that it never stands beside another run's generations."""
        reason = "An earlier test had other settings"
        set_aside_earlier(out, content, reason)
        if not has_file(out, Results):
            set_aside(out, ["generations", "baselines"], reason)
        if self._config is not None:
            write_atomically(out / "config.yaml", self._config)
        for name, rows in tables.items():
            write_json_lines(out / name, rows)
        write_file(out, content)

    def _shaping_example(self, data: RolloutDataModule, evaluator: Evaluator, prompt: Prompt) -> schema.ShapingExample:
        [responses] = evaluator.samples([prompt], data.samples, data.plan)
        rewards = evaluator.scores([(prompt, response) for response in responses])["reward"]
        if self.embedder is not None:
            self.embedder.coherence([prompt.text], responses[:1])
        family = data.experiment.cd if data.experiment.cd.shapers else data.experiment.args
        return results.shaping_example(prompt.text, rewards, family.variants(), family.strength)


class Agreement(Callback):
    """Measures how far the run's reward and its scorers agree on the same sampled responses to the test prompts."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if not data_of(trainer).experiment.scorers or data_of(trainer).samples < 2:
            raise SRSError("agreement needs another reward model in `scorers`, and data.samples of at least 2")

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        data, evaluator = data_of(trainer), evaluator_of(trainer, None)
        prompts, _ = data.experiment.truncate_prompts(data.test_prompts)
        groups = evaluator.samples(prompts, data.samples, data.plan)
        columns = evaluator.scores([(p, text) for p, group in zip(prompts, groups, strict=True) for text in group])
        scores = {
            name.removeprefix("reward_"): [column[i : i + data.samples] for i in range(0, len(column), data.samples)]
            for name, column in columns.items()
        }
        content = schema.Agreement(
            key=digest(scores), provenance=results.provenance(data.experiment), pairs=reward_agreement(scores)
        )
        Ranks.of(trainer).on_rank_zero(lambda: write_file(data.experiment.out, content))


def prompt_notes(data: RolloutDataModule, trained_on: list[str], shortened: int) -> list[str]:
    """What a reader should know about the test prompts."""
    notes, total = [], len(data.test_prompts)
    if not trained_on and data.has_training_data:
        trained_on = list(map(content_key, data.train_prompts))
    if overlap := len(set(trained_on) & set(map(content_key, data.test_prompts))):
        notes.append(f"{overlap} of the {total} test prompts are training prompts too.")
        log.warning(notes[-1])
    if shortened:
        notes.append(f"{shortened} of the {total} test prompts were too long and lost their beginning.")
    return notes


def _by_name(methods: Sequence[Method], outcomes: Sequence[Outcome]) -> dict[str, Outcome]:
    return {method.name: outcome for method, outcome in zip(methods, outcomes, strict=True)}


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
        f"{group}/{metric}{suffix}": value
        for group, metrics in groups.items()
        for metric, interval in metrics.items()
        for suffix, value in (("", interval.mean), ("_low", interval.low), ("_high", interval.high))
    }
    figures |= {f"{method}/{name}": value for method, cost in content.cost.items() for name, value in cost.items()}
    figures |= {f"{method}/openings_alike": found.alike for method, found in content.openings.items()}
    return {f"{stage}/{name}": value for name, value in figures.items() if value is not None}
