"""Choosing a head's strength on validation prompts: the gentlest that wins nearly all that the guards allow."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from srs_lightning.decoding.calibration import OutOfReachError, find_strength, nats_a_token
from srs_lightning.decoding.sequences import Generation
from srs_lightning.decoding.settings import SteerSettings
from srs_lightning.decoding.steer import Steer
from srs_lightning.heads.steer import SteerConfig, SteerHead, output_weight
from srs_lightning.models.policy import Policy
from srs_lightning.results.intervals import Interval
from srs_lightning.training.steer.cross_validation import CLEAR, LIKELY
from srs_lightning.training.steer.guards import broken_guards
from srs_lightning.training.steer.regression import Candidate, Solution
from srs_lightning.training.steer.validation import Row, Validation, kl_a_token

log = logging.getLogger(__name__)

BUDGETS = (0.003, 0.01, 0.03, 0.08, 0.16, 0.32)  # nats a token
UNIT_BUDGET = 0.25  # what the strength 1 spends, unless a kl is given
MOST_TRIALS = len(BUDGETS) + 2

_FIRST_RUNG = 2  # each trial decodes, so the gentler budgets are tried only if this one may be too much
_NEARLY_ALL = 0.95
_PATIENCE = 2  # trials in a row that break a guard, or that win no more
_STATES = 512


@dataclass(frozen=True)
class Trial:
    """A head at one strength, and its responses. `rung` indexes `BUDGETS`, and `gain` is in the guiding reward."""

    head: SteerHead
    candidate: Candidate
    rung: int
    rows: list[Row]
    gain: Interval
    broken: list[str]


class StrengthSearch:
    """Makes a head of a round's solution.

    Args:
        policy: The language model.
        settings: They may give a budget or a strength, and list the guards.
        name: The shaper's name.
        config: The head's, but for what this finds.
        validation: Decodes and measures.
        states: Some stored hidden states, on which a strength's KL is found without decoding.
    """

    def __init__(
        self,
        policy: Policy,
        settings: SteerSettings,
        name: str,
        config: SteerConfig,
        validation: Validation,
        states: Tensor,
    ) -> None:
        self._policy, self._settings, self._name, self._config = policy, settings, name, config
        self._validation, self._states = validation, states[:: -(-len(states) // _STATES)]
        self._budget, self._strength = settings.budget(name), settings.fixed_strength(name)
        self._trials: list[Trial] = []
        self._scaled = cache(self._scale)

    def run(self, solution: Solution) -> tuple[SteerHead, list[dict[str, Any]]]:
        """The head, which is zero if nothing was learned, and the curve that it was chosen from."""
        self._validation.reward_is_about_length |= solution.is_about_length
        if not solution.candidates[0].matrix.any():
            chosen = "the responses to each prompt have equal rewards, or there are too few prompts to compare"
            return self._nothing(solution, chosen), []
        is_given = self._budget is not None or self._strength is not None
        best = self._as_given(solution) if is_given else self._gentlest(solution)
        in_order = sorted(self._trials, key=lambda trial: (trial.candidate.spares_preambles, trial.rung))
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
        first: int | None = _FIRST_RUNG
        for candidate in solution.candidates:
            if first is not None:
                first = self._climb(candidate, first)
        self._descend()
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

    def _climb(self, candidate: Candidate, first: int) -> int | None:
        """Try ever larger budgets until no more is won. Returns the rung at which the guards stopped it, if any."""
        trials: list[Trial] = []
        for rung in range(first, len(BUDGETS)):
            trials.append(self._try_rung(candidate, rung))
            earlier, recent = trials[:-_PATIENCE], trials[-_PATIENCE:]
            if len(recent) == _PATIENCE and all(trial.broken for trial in recent):
                return first + len(earlier)
            if not trials[-1].broken and (self._is_perfect(trials[-1]) or _has_levelled(earlier, recent)):
                return None
        return len(BUDGETS) - 1 if trials[-1].broken else None

    def _descend(self) -> None:
        """Try the budget below the best trial's for as long as that is untried, since it may win as much."""
        while len(self._trials) < MOST_TRIALS:
            above = self._best() or min(reversed(self._trials), key=lambda trial: trial.rung)
            if not above.rung or any(t.candidate is above.candidate and t.rung == above.rung - 1 for t in self._trials):
                return
            self._try_rung(above.candidate, above.rung - 1)

    def _try_rung(self, candidate: Candidate, rung: int) -> Trial:
        head, strength_for = self._scaled(candidate)
        head = head.at(strength_for(BUDGETS[rung]))
        return self._try(head, candidate, self._decode(head), rung)

    def _as_given(self, solution: Solution) -> Trial:
        """At the given strength or budget, the matrix that breaks the fewest guards."""
        if solution.evidence < LIKELY:
            log.warning(
                "Steer %s may have learned nothing: no recipe predicts the reward on unseen prompts", self._name
            )
        for candidate in solution.candidates:
            head, _ = self._scaled(candidate)
            if not self._try(*self._calibrated(head, candidate)).broken:
                break
        return min(self._trials, key=lambda trial: len(trial.broken))

    def _calibrated(self, head: SteerHead, candidate: Candidate) -> tuple[SteerHead, Candidate, list[Generation]]:
        decode = cache(lambda strength: self._decode(head.at(strength)))
        found: dict[str, Any] = {"strength": self._strength}
        if self._strength is None and self._budget is not None:
            try:
                strength = find_strength(lambda strength: nats_a_token(decode(strength)), self._budget)
                found = {"strength": strength, "kl": self._budget}
            except OutOfReachError as error:
                log.warning("Steer %s keeps the nearest strength, since %s", self._name, error)
                found = {"strength": error.strength, "validation": {"missed_kl": self._budget}}
        return replace(head, config=replace(head.config, **found)), candidate, decode(found["strength"])

    def _decode(self, head: SteerHead) -> list[Generation]:
        return self._validation.decode(
            Steer(head), f"Steer {self._name}: trying the strength {head.config.strength:.3g}"
        )

    def _try(self, head: SteerHead, candidate: Candidate, results: list[Generation], rung: int = 0) -> Trial:
        rows = self._validation.measure(results)
        broken = broken_guards(self._settings.guards, self._validation, rows)
        self._trials.append(Trial(head, candidate, rung, rows, self._validation.gain(rows), broken))
        return self._trials[-1]

    def _is_perfect(self, trial: Trial) -> bool:
        """Whether it won something, and every response has the best reward yet seen."""
        best = max(row["guiding"] for rows in (self._validation.base, *(t.rows for t in self._trials)) for row in rows)
        return trial.gain.mean > 0 and all(row["guiding"] == best for row in trial.rows)

    def _scale(self, candidate: Candidate) -> tuple[SteerHead, Callable[[float], float]]:
        """The head whose strength 1 spends the unit budget on the stored states, and the strength for any other."""
        scale_for = _scale_finder(self._policy, self._states, candidate.matrix)
        unit = self._validation.ranks.on_rank_zero(lambda: scale_for(self._budget or UNIT_BUDGET))
        head = SteerHead(self._config, unit * candidate.matrix)
        return head, lambda budget: self._validation.ranks.on_rank_zero(lambda: scale_for(budget)) / unit

    def _nothing(self, solution: Solution, reason: str) -> SteerHead:
        log.warning(
            "Steer %s learned nothing, so its head changes nothing and cannot be exported: %s. "
            "More prompts or samples may help, or prompts on which the reward varies",
            *(self._name, reason),
        )
        figures = {"nothing_learned": reason, **({} if self._budget is None else {"missed_kl": self._budget})}
        config = replace(self._config, strength=0.0, validation=figures)
        return SteerHead(config, torch.zeros_like(solution.candidates[0].matrix))


def _has_levelled(earlier: Sequence[Trial], recent: Sequence[Trial]) -> bool:
    clear = [trial.gain.mean for trial in earlier if not trial.broken and (trial.gain.low or 0) > 0]
    return bool(clear) and max(clear) >= _NEARLY_ALL * max(trial.gain.mean for trial in recent)


def _point(trial: Trial, is_chosen: bool) -> dict[str, Any]:
    return {
        "strength": trial.head.config.strength,
        "kl": kl_a_token(trial.rows),
        "reward_gain": trial.gain.as_dict(),
        "broken_guards": trial.broken,
        "spares_preambles": trial.candidate.spares_preambles,
        "chosen": is_chosen,
    }


def _scale_finder(policy: Policy, states: Tensor, matrix: Tensor) -> Callable[[float], float]:
    """The multiple of `matrix` that spends a budget on these states, or that comes nearest."""
    states = states.to(output_weight(policy))
    shifts = states.float() @ matrix.T.to(states.device)
    start = 0.1 * (states.float().norm() / shifts.norm()).item()
    base = cache(lambda: policy.logits(states).log_softmax(-1))

    @cache
    @torch.inference_mode()
    def spend(scale: float) -> float:
        steered = policy.logits((states + scale * shifts).to(states.dtype)).log_softmax(-1)
        return (steered.exp() * (steered - base())).sum(-1).mean().item()

    def scale_for(budget: float) -> float:
        with suppress(OutOfReachError):
            return find_strength(spend, budget, start * (budget / max(spend(start), 1e-6)) ** 0.5, tolerance=0.1)
        return start

    return scale_for
