"""The Callbacks that decode and measure."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer

from srs_lightning.errors import SRSError, require_positive
from srs_lightning.evaluation import results
from srs_lightning.evaluation.agreement import reward_agreement
from srs_lightning.evaluation.coherence import Embedder
from srs_lightning.evaluation.evaluator import Evaluator, Row
from srs_lightning.evaluation.methods import BASE, cd_methods, configured_methods
from srs_lightning.files import digest, read_versioned_json, set_aside, write_atomically, write_json, write_json_lines
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.prompts.splits import content_key
from srs_lightning.ranks import Team, on_first_rank
from srs_lightning.rollouts.datamodule import RolloutDataModule

log = logging.getLogger(__name__)

_RESULT_FILES = [
    "results.json",
    "config.yaml",
    "generations",
    "judge.json",
    "report.html",
    "table.md",
    "table.csv",
    "table.tex",
]


def data_of(trainer: Trainer) -> RolloutDataModule:
    return trainer.datamodule  # type: ignore[attr-defined]


def evaluator_of(trainer: Trainer, embedder: Embedder | None) -> Evaluator:
    if embedder is not None and embedder.device is None:
        embedder.device = trainer.strategy.root_device
    return Evaluator(data_of(trainer).experiment, embedder, Team.of(trainer))


def write_study(path: Path, content: dict[str, Any], companions: tuple[str, ...] = ()) -> None:
    """Write a JSON file of results. One from other settings, which has another `key`, is set aside first."""
    if path.exists() and read_versioned_json(path, results.FORMAT_VERSION).get("key") != content["key"]:
        set_aside(path.parent, [*companions, path.name], f"An earlier {path.stem} had other settings")
    write_json(path, {"format_version": results.FORMAT_VERSION, **content})


class Evaluation(Callback):
    """Decodes the test prompts with every method, logs the metrics, and writes the generations and results.

    Args:
        embedder: Measures coherence. None leaves that out.
        config: The run's configuration, to keep beside the results.
        methods: The methods to run, such as [srs-args, cd]. By default all that are configured. Base always runs.
        every_n_epochs: In `fit`, decode validation prompts with each Q head this often. By default never.
        validation_prompts: How many validation prompts that uses.
    """

    def __init__(
        self,
        embedder: Embedder | None = None,
        config: str | None = None,
        methods: list[str] | None = None,
        every_n_epochs: int | None = None,
        validation_prompts: int = 64,
    ) -> None:
        require_positive(every_n_epochs=every_n_epochs, validation_prompts=validation_prompts)
        self.embedder, self.methods, self._config = embedder, methods, config
        self.every_n_epochs, self._validation_prompts = every_n_epochs, validation_prompts

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit" and self.every_n_epochs and not data_of(trainer).validation_prompts:
            raise SRSError("evaluation.every_n_epochs needs validation prompts: set data.held_out or data.validation")

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self.every_n_epochs is None or (trainer.current_epoch + 1) % self.every_n_epochs:
            return
        data, evaluator = data_of(trainer), evaluator_of(trainer, self.embedder)
        prompts, _ = data.experiment.fitted(data.validation_prompts[: self._validation_prompts])
        methods = [BASE, *cd_methods(data.experiment, pl_module.heads)]
        tables = dict(zip([method.name for method in methods], evaluator.rows(methods, prompts), strict=True))
        pl_module.log_dict(_flat("val", _statistics(tables, evaluator.metrics)))
        data.experiment.release()

    def on_test_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        data, evaluator = data_of(trainer), evaluator_of(trainer, self.embedder)
        run = data.experiment
        prompts, shortened = run.fitted(data.test_prompts)
        methods = configured_methods(run, pl_module.heads, self.methods)
        notes = self._notes(data, pl_module.seen_prompts, shortened)
        example = self._shaping_example(data, evaluator, prompts[0])  # first, since it tries every model
        tables = dict(zip([method.name for method in methods], evaluator.rows(methods, prompts), strict=True))
        content = {
            "format_version": results.FORMAT_VERSION,
            "provenance": {
                **results.provenance(run),
                "embedder": self.embedder and self.embedder.label,
                "data": data.sources["test"],
                "checkpoint": trainer.ckpt_path and str(trainer.ckpt_path),
            },
            "notes": notes,
            **_statistics(tables, evaluator.metrics),
            "settings": {method.name: method.settings for method in methods},
            "shaping_example": example,
            "key": digest(
                list(map(evaluator.key, methods)), evaluator.measures_key(), list(map(Prompt.record, prompts))
            ),
        }
        pl_module.log_dict(_flat("test", content))
        on_first_rank(trainer, run.out, lambda: self._write(run.out, tables, content))

    def _write(self, out: Path, tables: Mapping[str, list[Row]], content: dict[str, Any]) -> None:
        """`results.json` goes first and comes last, so that it never stands beside another run's generations."""
        path = out / "results.json"
        earlier = read_versioned_json(path, results.FORMAT_VERSION) if path.exists() else {}
        if earlier.get("key") != content["key"]:
            set_aside(out, _RESULT_FILES if earlier else ["generations"], "An earlier test had other settings")
        if self._config is not None:
            write_atomically(out / "config.yaml", self._config)
        for name, rows in tables.items():
            write_json_lines(out / "generations" / f"{name}.jsonl", rows)
        write_json(path, content)

    def _notes(self, data: RolloutDataModule, trained_on: list[str], shortened: int) -> list[str]:
        notes, total = [], len(data.test_prompts)
        if not trained_on and data.has_training_data:
            trained_on = list(map(content_key, data.train_prompts))
        if overlap := len(set(trained_on) & set(map(content_key, data.test_prompts))):
            notes.append(f"{overlap} of the {total} test prompts are training prompts too.")
            log.warning(notes[-1])
        if shortened:
            notes.append(f"{shortened} of the {total} test prompts were too long and lost their beginning.")
        return notes

    def _shaping_example(self, data: RolloutDataModule, evaluator: Evaluator, prompt: Prompt) -> dict[str, Any]:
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
        prompts, _ = data.experiment.fitted(data.test_prompts)
        groups = evaluator.samples(prompts, data.samples, data.plan)
        columns = evaluator.scores([(p, text) for p, group in zip(prompts, groups, strict=True) for text in group])
        scores = {
            name.removeprefix("reward_"): [column[i : i + data.samples] for i in range(0, len(column), data.samples)]
            for name, column in columns.items()
        }
        content = {
            "key": digest(scores),
            "provenance": results.provenance(data.experiment),
            "pairs": reward_agreement(scores),
        }
        on_first_rank(
            trainer, data.experiment.out, lambda: write_study(data.experiment.out / "agreement.json", content)
        )


def _statistics(tables: Mapping[str, list[Row]], metrics: list[str]) -> dict[str, Any]:
    return {
        "methods": {name: {"n": len(rows), **results.summary(rows, metrics)} for name, rows in tables.items()},
        "differences": results.differences(tables, metrics),
    }


def _flat(stage: str, statistics: Mapping[str, Any]) -> dict[str, float]:
    """Names such as test/srs-args/reward, test/srs-args/reward_low and test/srs-args_vs_base/reward."""
    groups = dict(statistics["methods"])
    for method, baselines in statistics["differences"].items():
        groups |= {f"{method}_vs_{baseline}": metrics for baseline, metrics in baselines.items()}
    return {
        f"{stage}/{group}/{metric}{suffix}": interval[part]
        for group, metrics in groups.items()
        for metric, interval in metrics.items()
        for part, suffix in (("mean", ""), ("low", "_low"), ("high", "_high"))
        if metric != "n" and interval[part] is not None
    }
