"""Choosing a head's strength on validation prompts: the gentlest that wins nearly all that the guards allow."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import fmean
from typing import Any

import torch

from srs_lightning.decoding.calibration import OutOfReachError
from srs_lightning.decoding.sequences import Generation
from srs_lightning.decoding.settings import SteerSettings
from srs_lightning.decoding.steer import Steer
from srs_lightning.heads.steer import SteerHead
from srs_lightning.results.intervals import Interval
from srs_lightning.training.steer.cross_validation import CLEAR, LIKELY
from srs_lightning.training.steer.guards import broken_guards
from srs_lightning.training.steer.head_maker import LARGE_BUDGET, HeadMaker
from srs_lightning.training.steer.regression import PREAMBLE_GUARDS, Solution
from srs_lightning.training.steer.validation import Row, Validation, kl_a_token

log = logging.getLogger(__name__)

BUDGETS = (0.003, 0.01, 0.03, 0.08, 0.16, 0.32, 0.64)  # nats a token
UNIT_BUDGET = 0.25  # what the strength 1 spends, unless a kl is given
MOST_TRIALS = len(BUDGETS) + 3

_FIRST_RUNGS = (2, 3, 4)  # each trial decodes, so a gentler budget is tried only if the one above may be too much
_NEARLY_ALL = 0.95
_SHARE_OF_BEST_SAMPLE = 0.75  # a head that gains less than this falls short
_SHARE_OF_FIRST_ORDER = 0.45  # a gain that bends as tanh does, and is above this, loses 5% at half the budget
_PATIENCE = 2  # trials in a row that break a guard, or that win no more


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
    """Chooses among the heads of a round's solution.

    Args:
        maker: Makes one for each budget.
        settings: They may give a budget or a strength, and list the guards.
        name: The shaper's name.
        validation: Decodes and measures.
    """

    def __init__(self, maker: HeadMaker, settings: SteerSettings, name: str, validation: Validation) -> None:
        self._maker, self._settings, self._name, self._validation = maker, settings, name, validation
        self._budget, self._strength = settings.budget(name), settings.fixed_strength(name)
        self._is_sampled = validation.run.decoding.sample
        self._trials: list[Trial] = []

    def run(self) -> tuple[SteerHead, list[dict[str, Any]]]:
        """The head, which is zero if nothing was learned, and the curve that it was chosen from."""
        solution = self._maker.solution
        self._validation.reward_is_about_length |= solution.is_about_length
        if not solution.matrix.any() and solution.values is None and solution.direction is None:
            chosen = "the responses to each prompt have equal rewards, or there are too few prompts to compare"
            return self._nothing(solution, chosen), []
        best = self._as_given(solution) if self._maker.is_given else self._gentlest(solution)
        in_order = sorted(self._trials, key=lambda trial: (trial.spares_preambles, trial.rung))
        curve = [_point(trial, trial is best) for trial in in_order]
        if isinstance(best, str):
            return self._nothing(solution, best), curve
        figures = self._validation.figures(best.rows) | best.head.config.validation
        return SteerHead(replace(best.head.config, validation=figures), best.head.matrix, solution.moments), curve

    def wants_more_samples(self, is_noisy: bool = True) -> bool:
        """After `run`: whether the head fell short or, under sampling, a guard stopped a gain that was still rising.

        More samples get past a guard by removing noise, so that counts only if the head `is_noisy`.
        """
        if self._maker.is_given or (best := self._best()) is None:
            return False
        return self._falls_short(best) or (is_noisy and self._is_sampled and self._was_stopped(best))

    def _was_stopped(self, best: Trial) -> bool:
        return any(trial.broken and _NEARLY_ALL * trial.gain.mean > best.gain.mean for trial in self._trials)

    def _falls_short(self, trial: Trial | None) -> bool:
        """Whether both its gain and its reward are well below those of each prompt's best sample."""
        if trial is None:
            return True
        mean, best = self._maker.rounds.mean_and_best_rewards()
        above_samples = fmean(row["guiding"] for row in trial.rows) - mean
        return max(trial.gain.mean, above_samples) < _SHARE_OF_BEST_SAMPLE * (best - mean)

    def _gentlest(self, solution: Solution) -> Trial | str:
        """The trial to keep, or why there is none."""
        unlearned = "no recipe predicts the reward on prompts that it has not seen"
        if solution.evidence < LIKELY:
            return unlearned
        if solution.scale and (foreseen := self._foreseen()):
            return foreseen
        worthwhile = (rung for rung in _FIRST_RUNGS if BUDGETS[rung] < solution.best_of_budget)
        first, (spares, *others) = max(worthwhile, default=_FIRST_RUNGS[0]), solution.spares_preambles
        # Greedy decoding magnifies a tilt, and sampling does not. A probed direction was tried at a stronger one.
        if self._is_sampled and (first > _FIRST_RUNGS[0] or solution.direction is not None):
            first = len(BUDGETS) - 1
        broken_from = self._climb(spares, first)
        if True in others and broken_from is not None:
            self._climb(True, broken_from)
        elif False in others and self._falls_short(self._best()):
            self._climb(False, first)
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

    def _foreseen(self) -> Trial | None:
        """The head at the scale that stored states chose, if decoding bears it out. Else the search starts afresh."""
        head = self._head(False, None)
        trial = self._try(head, False, self._validation.decode(Steer(head)))
        if trial.broken or trial.gain.mean < 0 or kl_a_token(trial.rows) > LARGE_BUDGET or self._falls_short(trial):
            self._trials.clear()
            return None
        return trial

    def _is_rising(self, trial: Trial) -> bool:
        """Whether a stronger trial won more, or its gain is still near the first-order one."""
        (mean, best), enough = self._maker.rounds.mean_and_best_rewards(), self._maker.solution.best_of_budget
        first_order = (best - mean) * math.sqrt(BUDGETS[int(trial.rung)] / enough) if enough else math.inf
        return self._was_stopped(trial) or trial.gain.mean > _SHARE_OF_FIRST_ORDER * first_order

    def _best(self) -> Trial | None:
        sound = [trial for trial in self._trials if not trial.broken and trial.gain.mean >= 0]
        enough = _NEARLY_ALL * max((trial.gain.mean for trial in sound), default=0)
        return min((t for t in sound if t.gain.mean >= enough), key=lambda t: kl_a_token(t.rows), default=None)

    def _climb(self, spares: bool, first: int) -> int | None:
        """Try ever larger budgets until no more is won. Returns the rung from which sparing the preambles may help."""
        trials: list[Trial] = []
        for rung in range(first, len(BUDGETS))[: MOST_TRIALS - 1 - len(self._trials)]:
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
            if self._is_sampled and not above.broken and above.gain.mean > 0 and self._is_rising(above):
                return  # a sampled gain rises smoothly, and it was still rising here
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
        for spares in [True] if solution.spares_preambles[0] else solution.spares_preambles:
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

    def _head(self, spares: bool, budget: float | None) -> SteerHead:
        risks_fluency = budget == BUDGETS[-1] or any("fluency" in trial.broken for trial in self._trials)
        is_sharper = risks_fluency and not self._maker.is_given
        make = partial(self._maker.head, spares, budget, self._budget or UNIT_BUDGET, is_sharper)
        return self._validation.ranks.on_rank_zero(make)

    def _nothing(self, solution: Solution, reason: str) -> SteerHead:
        log.warning(
            "Steer %s learned nothing, so its head changes nothing and cannot be exported: %s. "
            "More prompts or samples may help, or prompts on which the reward varies",
            *(self._name, reason),
        )
        figures = {"nothing_learned": reason, **({} if self._budget is None else {"missed_kl": self._budget})}
        config = replace(self._maker.config, strength=0.0, validation=figures)
        return SteerHead(config, torch.zeros_like(solution.matrix))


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
