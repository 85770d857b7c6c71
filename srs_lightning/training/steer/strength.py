"""Choosing a head's strength on validation prompts: the lowest that wins nearly all that the guards allow."""

import logging
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from srs_lightning.decoding.calibration import OutOfReachError
from srs_lightning.decoding.sequences import Generation
from srs_lightning.decoding.steer import Steer
from srs_lightning.heads.steer import SteerHead
from srs_lightning.results.intervals import Interval
from srs_lightning.training.steer.validation import Row, Validation, kl_a_token

log = logging.getLogger(__name__)

STRENGTHS = (0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8)  # the student was trained at 1
_SHARE_OF_GAIN = 0.95


@dataclass
class Trial:
    """A head at one strength, its responses, their gain in the guiding reward, and the guards that they break."""

    head: SteerHead
    rows: list[Row]
    gain: Interval
    broken: list[str]
    long: dict[str, Any] = field(default_factory=dict)


class StrengthSearch:
    """Tries one head at several strengths, unless the settings give a kl or a strength for its shaper, `name`."""

    def __init__(self, head: SteerHead, name: str, validation: Validation) -> None:
        self._head, self._name, self._validation, self._settings = head, name, validation, validation.run.steer
        self._trials: dict[float, Trial] = {}

    @property
    def reward_calls(self) -> int:
        return sum(each.reward_calls for each in (self._validation, *self._long_checks.values()))

    def run(self) -> tuple[SteerHead, list[dict[str, Any]]]:
        """The head, whose strength is 0 if nothing was learned, and the curve that it was chosen from."""
        kl, strength = self._settings.budget(self._name), self._settings.fixed_strength(self._name)
        best: Trial | str
        if self._head.is_idle:
            best = "the samples do not show which tokens raise the reward"
        else:
            best = self._search() if self._settings.is_searched(self._name) else self._as_given(kl, strength)
        curve = [_point(trial, trial is best) for _, trial in sorted(self._trials.items())]
        if isinstance(best, str):
            log.warning(
                "Steer %s learned nothing, so its head changes nothing and cannot be exported: %s. "
                "More prompts or samples may help, or prompts on which the reward varies",
                *(self._name, best),
            )
            summary = {"nothing_learned": best, **({} if kl is None else {"missed_kl": kl})}
            return replace(self._head, config=replace(self._head.config, strength=0.0, validation=summary)), curve
        summary = self._validation.summary(best.rows) | best.head.config.validation | {"long": best.long}
        return replace(best.head, config=replace(best.head.config, validation=summary)), curve

    def _search(self) -> Trial | str:
        """Go up from 1 while the reward rises, then down until the guards hold. Returns the trial, or why none does."""
        place = STRENGTHS.index(1.0)
        trial = self._at(1.0)
        while not trial.broken and place + 1 < len(STRENGTHS):
            stronger = self._at(STRENGTHS[place + 1])
            if stronger.broken or _SHARE_OF_GAIN * stronger.gain.mean <= max(trial.gain.mean, 0):
                break
            place, trial = place + 1, stronger
        for trial in map(self._at, STRENGTHS[place::-1]):
            if not trial.broken and trial.gain.mean >= 0 and self._holds_on_long_responses(trial):
                if not trial.gain.mean:
                    log.warning("Steer %s gained nothing on validation prompts, where the wish may be rare", self._name)
                return trial
        if trial.broken:
            return f"even the gentlest strength breaks these guards: {', '.join(trial.broken)}"
        return "no strength that keeps the guards raises the reward on validation prompts"

    def _as_given(self, kl: float | None, strength: float | None) -> Trial:
        """The trial at the user's own kl or strength. Guards that break are only reported."""
        head, results = self._head if strength is None else self._head.at(strength), None
        if strength is None and kl is not None:
            try:
                head, results = self._validation.calibrate(head, kl)
            except OutOfReachError as error:
                log.warning("Steer %s keeps the nearest strength, since %s", self._name, error)
                head = replace(head, config=replace(head.config, strength=error.strength, validation={"missed_kl": kl}))
        trial = self._try(head, results)
        self._holds_on_long_responses(trial)
        return trial

    def _at(self, strength: float) -> Trial:
        return self._trials.get(strength) or self._try(self._head.at(strength))

    def _try(self, head: SteerHead, results: list[Generation] | None = None) -> Trial:
        validation = self._validation
        rows = validation.measure(results or validation.decode(Steer(head)))
        trial = Trial(head, rows, validation.gain(rows), validation.changes(rows).broken_guards(self._settings.guards))
        self._trials[head.config.strength] = trial
        return trial

    def _holds_on_long_responses(self, trial: Trial) -> bool:
        """Check the guards on long responses, greedy and sampled. They are few, so it takes two standard errors."""
        for decoding, validation in self._long_checks.items():
            rows = validation.measure(validation.decode(Steer(trial.head)))
            broken = validation.changes(rows).broken_guards(self._settings.guards, standard_errors=2)
            summary = validation.summary(rows)
            kept = ("n", "max_new_tokens", "reward_gain", "kl", "loops", "base_loops")
            trial.long[decoding] = {name: summary[name] for name in kept} | {"broken_guards": broken}
            trial.broken += [f"{guard} ({summary['max_new_tokens']} tokens, {decoding})" for guard in broken]
            if broken:
                return False
        return True

    @cached_property
    def _long_checks(self) -> dict[str, Validation]:
        if (tokens := self._settings.check_tokens) is None or not self._settings.guards:
            return {}
        return {name: self._validation.on_long_responses(tokens, name == "sampled") for name in ("greedy", "sampled")}


def most_validation_calls(prompts: int) -> int:
    """The most responses that a search gives the reward: each strength's and the base's, short and long."""
    return (len(STRENGTHS) + 1) * 3 * prompts


def _point(trial: Trial, is_chosen: bool) -> dict[str, Any]:
    return {
        "strength": trial.head.config.strength,
        "kl": kl_a_token(trial.rows),
        "reward_gain": trial.gain.as_dict(),
        "broken_guards": trial.broken,
        "chosen": is_chosen,
    }
