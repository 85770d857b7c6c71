"""The grid search of `srs sweep` on validation prompts, and its preview from stored rollouts."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from lightning import LightningModule, Trainer

from srs_lightning.decoding.calibration import OutOfReachError
from srs_lightning.evaluation import results
from srs_lightning.evaluation.judge import Judge, JudgeSettings
from srs_lightning.evaluation.measurements import Measurement
from srs_lightning.evaluation.methods import BASE, Method, args_method, base_of, cd_method, steer_method
from srs_lightning.evaluation.pools import Outcome
from srs_lightning.evaluation.studies.grid import GridPoint, SweepSettings, grid_points, preview, steer_points
from srs_lightning.evaluation.study import Study
from srs_lightning.files import digest
from srs_lightning.heads.q import QHead
from srs_lightning.heads.steer import SteerHead
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.results.intervals import Interval
from srs_lightning.results.run_folder import write_file
from srs_lightning.results.schema import Sweep, SweepPoint

log = logging.getLogger(__name__)


class PreviewStudy(Study):
    """Writes `preview.json` from the stored rollouts, and samples them first if there are none."""

    def __init__(self, settings: SweepSettings) -> None:
        super().__init__()
        self._settings = settings

    def _conclude(self, trainer: Trainer, pl_module: LightningModule, prompts: list[Prompt]) -> None:
        run, (train, validation) = self._run, self._data.groups
        points = grid_points(run.cd if run.cd.shapers else run.args, self._settings)
        content = preview([*train, *validation], points, self._settings.candidates)
        content.key = digest(content.model_dump(include={"n", "base_utility", "points"}))
        self._ranks.on_rank_zero(lambda: write_file(run.out, content))


class _Tried(NamedTuple):
    """A point that was decoded, with its method's family and name, and the name of its base."""

    point: GridPoint
    family: str
    method: str
    base: str


class SweepStudy(Study):
    """Decodes the served prompts at every point, writes `sweep.json`, and keeps each method's best in `chosen`.

    `heads` has a Q head for each of CD's grid points, under the point's index.
    """

    def __init__(
        self,
        settings: SweepSettings,
        heads: Mapping[int, QHead],
        steer_heads: Mapping[str, SteerHead],
        judge: JudgeSettings,
        **options: Any,
    ) -> None:
        # Measuring KL would keep greedy ARGS from skipping steps, at every point of a large grid.
        super().__init__(measure_kl=False, **options)
        self._settings, self._heads, self._steer_heads, self._judge = settings, heads, steer_heads, judge
        self.chosen: dict[str, dict[str, dict[str, Any]]] = {"args": {}, "cd": {}, "steer": {}}

    def _conclude(self, trainer: Trainer, pl_module: LightningModule, prompts: list[Prompt]) -> None:
        log.info("Sweeping on %d validation prompts", len(prompts))
        outcomes: dict[str | int, Outcome] = {BASE.name: self._evaluator.outcome(BASE, prompts)}
        tried: list[_Tried] = []
        for point, method in self._methods():
            try:
                outcomes[len(tried)] = self._evaluator.outcome(self._calibrated(method), prompts)
            except OutOfReachError as error:
                log.warning("%s at %s is left out: %s", method.name, point.settings, error)
                continue
            base = base_of(self._run, method)
            outcomes[base.name] = self._evaluator.outcome(base, prompts)
            tried.append(_Tried(point, method.family, method.name, base.name))
        measured = self._measured(outcomes)
        self._ranks.on_rank_zero(lambda: self._choose(tried, measured))

    def _methods(self) -> Iterator[tuple[GridPoint, Method]]:
        """Lazily, so that one Q head is in memory at a time."""
        run = self._run
        for point in grid_points(run.args, self._settings):
            yield point, args_method(run, point.shaper, point.variant, point.settings.get("kl"))
        for index, point in enumerate(grid_points(run.cd, self._settings)):
            yield point, cd_method(run, point.shaper, self._heads[index], point.variant, point.settings.get("kl"))
        for point in steer_points(run.steer, self._settings):
            effort = point.settings.get("strength"), point.settings.get("kl", run.steer.kl)
            yield point, steer_method(run, point.shaper, self._steer_heads[point.shaper], *effort)

    def _choose(self, tried: list[_Tried], measured: Mapping[str | int, Measurement]) -> None:
        """`measured` has each point under its index in `tried`, and each base under its name."""
        run, points = self._run, []
        about_length = results.is_about_length(run, self._steer_heads)
        best: dict[str, SweepPoint] = {}
        for index, (point, family, method, base) in enumerate(tried):
            figures = dict(measured[index].intervals)
            if self._judge.model is not None:
                cache = self._judge.cache or run.out / "verdicts"
                verdicts = Judge(self._judge).compare(measured[index].rows, measured[base].rows, cache)
                figures |= {"win_tie": Interval(**verdicts["win_tie"])} if verdicts["win_tie"] else {}
            entry = SweepPoint(
                method=method,
                settings={name: value for name, value in point.settings.items() if value is not None},
                base=base,
                metrics=figures,
                eligible=self._settings.allows(figures),
                faults=measured[index].changes_from(measured[base], about_length, find_phrases=False).faults(),
            )
            points.append(entry)
            leader = best.get(entry.method)
            if entry.eligible and (leader is None or figures["reward"].mean > leader.metrics["reward"].mean):
                best[entry.method], self.chosen[family][point.shaper] = entry, point.settings
        for entry in best.values():
            entry.chosen = True
        content = Sweep(
            key=digest([point.model_dump(exclude={"faults"}) for point in points]),
            provenance=self._provenance(),
            n=len(measured[BASE.name].rows),
            base=measured[BASE.name].intervals,
            points=points,
            constraints={name: getattr(self._settings, name) for name in ("min_diversity", "max_nll", "max_deviation")},
        )
        write_file(run.out, content)
