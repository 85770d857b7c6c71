"""Turning a round's solution into heads, each of which spends a given budget on the round's stored states."""

from functools import cache, cached_property, lru_cache
from typing import cast

import torch
from torch import Tensor

from srs_lightning.decoding.steer import Unmerged
from srs_lightning.heads.steer import SteerConfig, SteerHead, output_weight
from srs_lightning.results.words import announces
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.rollouts.rounds import Rounds
from srs_lightning.training.steer.distillation import Teacher, distil
from srs_lightning.training.steer.examples import Examples, long_examples, sampled_examples
from srs_lightning.training.steer.gate import Said, fit_gate, open_gate
from srs_lightning.training.steer.matrix import Solver
from srs_lightning.training.steer.regression import Solution
from srs_lightning.training.steer.stored_states import StoredStates
from srs_lightning.training.steer.token_values import values_along

LARGE_BUDGET = 0.1  # nats a token: above this, a head for greedy decoding also learns from its own long responses
_LONG_BUDGET = 0.16  # at which it writes those
_STATES = 512  # a head for sampling gets half, since it projects them twice as often
_MARGIN = 1.5  # on unseen states a distilled matrix makes about 3/4 of its table's shifts, and unevenly


class HeadMaker:
    """Makes a round's heads on one rank, and keeps each matrix that it has distilled.

    Args:
        run: Its policy, decoding and guards are used.
        rounds: The latest one gives the states.
        solution: What was learned from them all.
        solver: The one that found it.
        config: The heads', but for their strength.
        is_given: Whether the user gave the budget or the strength, which then holds for late tokens too.
        runaway: What the policy said under a strong lift of the probed direction, if there is one.
    """

    def __init__(
        self,
        run: Experiment,
        rounds: Rounds,
        solution: Solution,
        solver: Solver,
        config: SteerConfig,
        is_given: bool,
        runaway: Said | None,
    ) -> None:
        self._run, self._solver, self._runaway = run, solver, runaway
        self.rounds, self.solution, self.config, self.is_given = rounds, solution, config, is_given
        self._sampled = Said(*rounds.sample())
        self._sampling = run.decoding.plan(run.max_new_tokens).sampling
        self._states = StoredStates(run.policy, self._sampled.states, _STATES // 2 if self._sampling else _STATES)
        # A reward that is about length needs the same few tokens lifted again and again.
        self._lifts_once = "loops" in run.steer.guards and not (self._sampling or solution.is_about_length)
        self._matrix = cache(self._make_matrix)
        self._scale_finder = lru_cache(1)(self._states.scale_finder)  # each holds logits, and a search follows one ray

    def head(
        self, spares_preambles: bool, budget: float | None, unit_budget: float, is_sharper: bool = False
    ) -> SteerHead:
        """At the strength that spends `budget` nats a token, or else at the solution's own scale.

        Its strength 1 spends `unit_budget`.
        A head for sampling that `is_sharper` gives up no fluency on the stored states.
        """
        is_long = self._lifts_once and (budget or 0) > LARGE_BUDGET and not self.is_given
        matrix = self._matrix(spares_preambles, is_long)
        scale_for = self._scale_finder(matrix)
        scale = _MARGIN * cast(float, self.solution.scale) if budget is None else scale_for(budget)
        if self._sampling and "fluency" in self._run.steer.guards:
            matrix = self._states.sharpened(scale * matrix, self._sampling, is_sharper)
            scale, scale_for = 1, self._states.scale_finder(matrix)
        unit = scale_for(unit_budget)
        return SteerHead(self.config, unit * matrix).at(scale / unit)

    def _make_matrix(self, spares: bool, is_long: bool) -> Tensor:
        matrix, values, output = self.solution.matrix, self.solution.values, output_weight(self._run.policy)
        if (direction := self.solution.direction) is not None and self._sampling:
            matrix = matrix + direction.outer(self._gate)
        elif direction is not None:
            values = values_along(output, direction).cpu() + (0 if values is None else values)
        matrix = self._solver.sparing_preambles(matrix) if spares else matrix
        if self.solution.is_about_length and "empty" in self._run.steer.guards:
            matrix = self._solver.sparing(matrix, self._states_at_colons)  # or "Here is how:" would be a whole answer
        if values is None and not self._lifts_once:
            return matrix
        teacher = Teacher(matrix, values, spares, self._lifts_once)
        if not is_long:
            return distil(teacher, self._examples, output, self._solver)
        short = self._matrix(spares, False)
        scale = self._scale_finder(short)(_LONG_BUDGET)
        longer = long_examples(self._run, Unmerged(SteerHead(self.config, short), scale), self.rounds.prompts)
        if longer is None:
            return short
        teacher = teacher.scaled(scale)._replace(fades_from=self._run.max_new_tokens)
        return distil(teacher, Examples.joined([self._examples, longer]), output, self._solver)

    @cached_property
    def _gate(self) -> Tensor:
        if self._runaway is None or "loops" not in self._run.steer.guards:
            return open_gate(self._sampled.states, self._solver.device)
        values = values_along(output_weight(self._run.policy), cast(Tensor, self.solution.direction)).cpu()
        return fit_gate(values, self._sampled, self._runaway, self._solver.device)

    @cached_property
    def _states_at_colons(self) -> Tensor:
        text, found = self._run.policy.detokenizer.text, []
        for steps in self.rounds.sampled_steps():
            colons = [token for token in steps.tokens.unique().tolist() if announces(text([token]))]
            found.append(steps.after[torch.isin(steps.tokens, steps.tokens.new_tensor(colons))])
        return torch.cat(found)

    @cached_property
    def _examples(self) -> Examples:
        return sampled_examples(self.rounds.sampled_steps())
