"""Choosing a head's strength on validation prompts: the gentlest that wins nearly all that the guards allow."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import torch
from torch import Tensor

from srs_lightning.decoding.calibration import OutOfReachError
from srs_lightning.decoding.sampling import Sampling
from srs_lightning.decoding.sequences import Generation
from srs_lightning.decoding.settings import SteerSettings
from srs_lightning.decoding.steer import Steer
from srs_lightning.heads.steer import SteerConfig, SteerHead
from srs_lightning.results.intervals import Interval
from srs_lightning.training.steer.cross_validation import CLEAR, LIKELY
from srs_lightning.training.steer.guards import broken_guards
from srs_lightning.training.steer.long_responses import sound_when_long
from srs_lightning.training.steer.refinement import Refinement
from srs_lightning.training.steer.regression import PREAMBLE_GUARDS, Solution
from srs_lightning.training.steer.stored_states import StoredStates
from srs_lightning.training.steer.validation import Row, Validation, kl_a_token

log = logging.getLogger(__name__)

BUDGETS = (0.003, 0.01, 0.03, 0.08, 0.16, 0.32, 0.64)  # nats a token
UNIT_BUDGET = 0.25  # what the strength 1 spends, unless a kl is given
MOST_TRIALS = len(BUDGETS) + 3

_FIRST_RUNGS = (2, 3, 4)  # each trial decodes, so a gentler budget is tried only if the one above may be too much
_NEARLY_ALL = 0.95
_PATIENCE = 2  # trials in a row that break a guard, or that win no more
# Above this, a head for greedy decoding is refined, unless the reward is about length and so needs unlikely endings.
_LARGE_BUDGET = 0.1


@dataclass(frozen=True)
class Trial:
    """A head at one strength, and its responses. `rung` is its place in `BUDGETS`, and `gain` in the guiding reward."""

    head: SteerHead
    spares_preambles: bool
    rung: float
    rows: list[Row]
    gain: Interval
    broken: list[str]


class StrengthSearch:
    """Makes a head of a round's solution.

    Args:
        solution: What the round learned.
        refinement: Refines its matrix. On its states, a strength's KL is found without decoding.
        settings: They may give a budget or a strength, and list the guards.
        name: The shaper's name.
        config: The head's, but for what this finds.
        validation: Decodes and measures.
    """

    def __init__(
        self,
        solution: Solution,
        refinement: Refinement,
        settings: SteerSettings,
        name: str,
        config: SteerConfig,
        validation: Validation,
    ) -> None:
        self._solution, self._refinement, self._validation = solution, refinement, validation
        self._settings, self._name, self._config = settings, name, config
        self._states = StoredStates(refinement.policy, refinement.states)
        self._budget, self._strength = settings.budget(name), settings.fixed_strength(name)
        self._is_given = self._budget is not None or self._strength is not None
        self._trials: list[Trial] = []
        self._candidate = cache(self._make_candidate)

    def run(self) -> tuple[SteerHead, list[dict[str, Any]]]:
        """The head, which is zero if nothing was learned, and the curve that it was chosen from."""
        solution = self._solution
        self._validation.reward_is_about_length |= solution.is_about_length
        if not solution.matrix.any():
            chosen = "the responses to each prompt have equal rewards, or there are too few prompts to compare"
            return self._nothing(solution, chosen), []
        best = self._as_given(solution) if self._is_given else self._gentlest(solution)
        in_order = sorted(self._trials, key=lambda trial: (trial.spares_preambles, trial.rung))
        curve = [_point(trial, trial is best) for trial in in_order]
        if isinstance(best, str):
            return self._nothing(solution, best), curve
        figures = self._validation.figures(best.rows) | best.head.config.validation
        return SteerHead(replace(best.head.config, validation=figures), best.head.matrix, solution.moments), curve

    def _gentlest(self, solution: Solution) -> Trial | str:
        """The trial to keep, or why there is none."""
        unlearned = "no recipe predicts the reward on prompts that it has not seen"
        if solution.evidence < LIKELY:
            return unlearned
        worthwhile = (rung for rung in _FIRST_RUNGS if BUDGETS[rung] < solution.best_of_budget)
        first: int | None = max(worthwhile, default=_FIRST_RUNGS[0])
        for spares in solution.spares_preambles:
            if first is not None:
                first = self._climb(spares, first)
        self._descend()
        self._bisect()
        if (best := self._best()) is None:
            if any(not trial.broken for trial in self._trials):
                return "no strength that keeps the guards raises the reward on validation prompts"
            return f"even the gentlest strength breaks these guards: {', '.join(self._trials[-1].broken)}"
        held_out = self._validation.gain(best.rows, held_out=True)
        if solution.evidence < CLEAR and not (held_out.mean > 0 and held_out.excludes(0)):
            return unlearned
        if not best.gain.mean:
            log.warning("Steer %s gained nothing on the validation prompts, which may never call for it", self._name)
        return best

    def _best(self) -> Trial | None:
        sound = [trial for trial in self._trials if not trial.broken and trial.gain.mean >= 0]
        enough = _NEARLY_ALL * max((trial.gain.mean for trial in sound), default=0)
        return min((t for t in sound if t.gain.mean >= enough), key=lambda t: kl_a_token(t.rows), default=None)

    def _climb(self, spares: bool, first: int) -> int | None:
        """Try ever larger budgets until no more is won. Returns the rung from which sparing the preambles may help."""
        trials: list[Trial] = []
        for rung in range(first, len(BUDGETS)):
            trials.append(self._try_rung(spares, rung))
            earlier, recent = trials[:-_PATIENCE], trials[-_PATIENCE:]
            if len(recent) == _PATIENCE and all(trial.broken for trial in recent):
                break
            if not trials[-1].broken and (self._is_perfect(trials[-1]) or _has_levelled(earlier, recent)):
                return None
        return next((int(each.rung) for each in trials[-_PATIENCE:] if PREAMBLE_GUARDS.intersection(each.broken)), None)

    def _descend(self) -> None:
        """Try the budget below the best trial's for as long as that is untried, since it may win as much."""
        while len(self._trials) < MOST_TRIALS - 1:
            above = self._best() or min(reversed(self._trials), key=lambda trial: trial.rung)
            below = above.spares_preambles, above.rung - 1
            if not above.rung or below in [(trial.spares_preambles, trial.rung) for trial in self._trials]:
                return
            self._try_rung(*below)

    def _bisect(self) -> None:
        """Where a guard stopped a gain that was still rising, try halfway between the last sound budget and that."""
        if (best := self._best()) is None:
            return
        sound = {(trial.spares_preambles, trial.rung) for trial in self._trials if not trial.broken}
        stopped = [
            trial for trial in self._trials if trial.broken and (trial.spares_preambles, trial.rung - 1) in sound
        ]
        highest = max(stopped, key=lambda trial: trial.gain.mean, default=best)
        if _NEARLY_ALL**2 * highest.gain.mean > best.gain.mean:  # half of that lead must still be worth having
            self._try_rung(highest.spares_preambles, highest.rung - 0.5)

    def _try_rung(self, spares: bool, rung: float) -> Trial:
        budget = math.sqrt(BUDGETS[math.floor(rung)] * BUDGETS[math.ceil(rung)])
        head = self._head(spares, budget)
        return self._try(head, spares, self._validation.decode(Steer(head)), rung)

    def _as_given(self, solution: Solution) -> Trial:
        """At the given strength or budget, the matrix that breaks the fewest guards."""
        if solution.evidence < LIKELY:
            log.warning(
                "Steer %s may have learned nothing: no recipe predicts the reward on unseen prompts", self._name
            )
        budget = (self._budget or UNIT_BUDGET) * (1 if self._strength is None else self._strength**2)
        for spares in solution.spares_preambles:
            head, results = self._calibrated(self._head(spares, max(budget, BUDGETS[0])))
            if not self._try(head, spares, results).broken:
                break
        return min(self._trials, key=lambda trial: len(trial.broken))

    def _calibrated(self, head: SteerHead) -> tuple[SteerHead, list[Generation]]:
        found: dict[str, Any] = {"strength": self._strength}
        if self._strength is None and self._budget is not None:
            try:
                return self._validation.calibrate(head, self._budget)
            except OutOfReachError as error:
                log.warning("Steer %s keeps the nearest strength, since %s", self._name, error)
                found = {"strength": error.strength, "validation": {"missed_kl": self._budget}}
        head = replace(head, config=replace(head.config, **found))
        return head, self._validation.decode(Steer(head))

    def _try(self, head: SteerHead, spares: bool, results: list[Generation], rung: float = 0) -> Trial:
        rows = self._validation.measure(results)
        broken = broken_guards(self._settings.guards, self._validation, rows)
        self._trials.append(Trial(head, spares, rung, rows, self._validation.gain(rows), broken))
        return self._trials[-1]

    def _is_perfect(self, trial: Trial) -> bool:
        """Whether it won something, and every response has the best reward yet seen."""
        best = max(row["guiding"] for rows in (self._validation.base, *(t.rows for t in self._trials)) for row in rows)
        return trial.gain.mean > 0 and all(row["guiding"] == best for row in trial.rows)

    def _head(self, spares: bool, budget: float) -> SteerHead:
        """At the strength that spends `budget` on the stored states. Its strength 1 spends the unit budget there."""

        def make() -> tuple[Tensor, float]:
            sampling = (self._config.decoding or {}).get("sampling")
            is_refined = budget > _LARGE_BUDGET and not (sampling or self._solution.is_about_length)
            matrix, scale_for = self._candidate(spares, is_refined)
            scale = scale_for(budget)
            if sampling and "fluency" in self._settings.guards:
                matrix = self._states.sharpened(scale * matrix, Sampling(**sampling))
                scale, scale_for = 1, self._states.scale_finder(matrix)
            unit = scale_for(self._budget or UNIT_BUDGET)
            return unit * matrix, scale / unit

        matrix, strength = self._validation.ranks.on_rank_zero(make)
        return SteerHead(self._config, matrix).at(strength)

    def _make_candidate(self, spares: bool, is_refined: bool) -> tuple[Tensor, Callable[[float], float]]:
        """A matrix, and the multiple of it that spends a budget."""
        solver, validation = self._refinement.solver, self._validation
        matrix = self._refined if is_refined else self._solution.matrix
        matrix = solver.sparing_preambles(matrix) if spares else matrix
        if is_refined and "loops" in self._settings.guards and not self._is_given:  # a given budget is for every token
            matrix = sound_when_long(matrix, validation.run, self._config, validation.prompts, solver, self._scaled)
        return matrix, self._states.scale_finder(matrix)

    @cached_property
    def _refined(self) -> Tensor:
        return self._refinement(self._scaled(self._solution.matrix, UNIT_BUDGET))

    def _scaled(self, matrix: Tensor, budget: float) -> Tensor:
        return self._states.scale_finder(matrix)(budget) * matrix

    def _nothing(self, solution: Solution, reason: str) -> SteerHead:
        log.warning(
            "Steer %s learned nothing, so its head changes nothing and cannot be exported: %s. "
            "More prompts or samples may help, or prompts on which the reward varies",
            *(self._name, reason),
        )
        figures = {"nothing_learned": reason, **({} if self._budget is None else {"missed_kl": self._budget})}
        config = replace(self._config, strength=0.0, validation=figures)
        return SteerHead(config, torch.zeros_like(solution.matrix))


def was_cut_short(curve: Sequence[dict[str, Any]]) -> bool:
    """Whether a strength that broke a guard gained clearly more than the one that was chosen."""
    gains = [(point, point["reward_gain"]["mean"]) for point in curve]
    chosen = [gain for point, gain in gains if point["chosen"]]
    return any(point["broken_guards"] and _NEARLY_ALL * gain > best for point, gain in gains for best in chosen)


def _has_levelled(earlier: Sequence[Trial], recent: Sequence[Trial]) -> bool:
    clear = [trial.gain.mean for trial in earlier if not trial.broken and (trial.gain.low or 0) > 0]
    return bool(clear) and max(clear) >= _NEARLY_ALL * max(trial.gain.mean for trial in recent)


def _point(trial: Trial, is_chosen: bool) -> dict[str, Any]:
    return {
        "strength": trial.head.config.strength,
        "kl": kl_a_token(trial.rows),
        "reward_gain": trial.gain.as_dict(),
        "broken_guards": trial.broken,
        "spares_preambles": trial.spares_preambles,
        "chosen": is_chosen,
    }
