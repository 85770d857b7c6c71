"""Distilling into A what no regression on samples can say: a table of token values, and rules about context.

At each stored state, a teacher gives a shift for each of the likeliest tokens. A is the weighted least-squares fit to
those shifts. They have no sampling noise, so it needs hardly any ridge, and conjugate gradients solve it with the true
second moment in place of the Kronecker one.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from srs_lightning.training.steer.examples import Examples
from srs_lightning.training.steer.matrix import Solver

_OPENING_TOKENS, _OPENING_WEIGHT, _LATE_WEIGHT = 3, 10, 4
_REPEAT_SHIFT = -1.0  # in logits
_DIRECTIONS, _ITERATIONS = 256, 8
_STATES_A_GATHER = {"cpu": 128, "accelerator": 4096}


class Teacher(NamedTuple):
    """How a head should shift the logits.

    Attributes:
        matrix: The regression's.
        values: A further shift for each token of the vocabulary.
        spares_openings: Whether those are left out of a response's first tokens.
        lifts_once: Whether a token is lifted only until the response has used it. Else a strong head loops.
        fades_from: Past this length, nothing is lifted, and a token that would repeat a trigram is held down.
    """

    matrix: Tensor
    values: Tensor | None
    spares_openings: bool
    lifts_once: bool
    fades_from: float = math.inf

    def scaled(self, factor: float) -> "Teacher":
        return self._replace(matrix=factor * self.matrix, values=None if self.values is None else factor * self.values)

    def targets(self, examples: Examples, shifts: Tensor) -> tuple[Tensor, Tensor]:
        """Each candidate's shift, and its weight in the fit. `shifts` are those of the matrix alone."""
        is_spared = (examples.positions[:, None] < _OPENING_TOKENS) & self.spares_openings
        is_late = examples.positions[:, None] >= self.fades_from
        values = torch.zeros_like(shifts) if self.values is None else self.values.to(shifts)[examples.candidates]
        wanted = shifts + values * ~is_spared
        wanted = torch.where(examples.is_used & self.lifts_once, wanted.clamp(max=0), wanted)
        wanted = torch.where(is_late, values.clamp(max=0) + _REPEAT_SHIFT * examples.is_repeat, wanted)
        return wanted, examples.chances * torch.where(is_spared, _OPENING_WEIGHT, 1 + (_LATE_WEIGHT - 1) * is_late)


def distil(teacher: Teacher, examples: Examples, output: Tensor, solver: Solver) -> Tensor:
    """The teacher's matrix, plus the least-squares fit to what that lacks. `output` is the policy's output layer."""
    examples = Examples(*(column.to(solver.device) for column in examples))
    states, chances = examples.states, examples.chances
    tokens, places = examples.candidates.unique(return_inverse=True)
    rows = output[tokens.to(output.device)].to(states)
    shifts = _centred(_dots(states, rows @ teacher.matrix.to(rows), places), chances)
    wanted, weights = teacher.targets(examples, shifts)

    left, right, penalty = solver.basis(_DIRECTIONS)
    rows, states = rows @ left, states @ right
    order, sizes = places.flatten().argsort(stable=True), places.flatten().bincount()
    owners, starts = order // places.shape[1], sizes.cumsum(0) - sizes

    def gradient(shifts: Tensor) -> Tensor:
        errors = (_centred(shifts, chances) * weights).flatten()[order] / len(states)
        return rows.T @ embedding_bag(owners, states, starts, mode="sum", per_sample_weights=errors)

    def curvature(step: Tensor) -> Tensor:
        return gradient(_dots(states, rows @ step, places)) + penalty * step

    step = _conjugate_gradients(curvature, gradient(wanted - shifts), 1 + penalty)
    return teacher.matrix + (left @ step @ right.T).to(teacher.matrix)


def _dots(states: Tensor, rows: Tensor, places: Tensor) -> Tensor:
    """Of each state with its own few rows."""
    size = _STATES_A_GATHER["cpu" if states.is_cpu else "accelerator"]
    parts = zip(states.split(size), places.split(size), strict=True)
    return torch.cat([torch.einsum("sd,skd->sk", part, rows[own]) for part, own in parts])


def _centred(shifts: Tensor, chances: Tensor) -> Tensor:
    """A shift that all of a state's candidates share changes nothing."""
    return shifts - (shifts * chances).sum(-1, keepdim=True)


def _conjugate_gradients(apply: Callable[[Tensor], Tensor], target: Tensor, diagonal: Tensor) -> Tensor:
    """Nearly the x for which apply(x) = target. `diagonal` is the preconditioner."""
    solution, residual, direction = torch.zeros_like(target), target, target / diagonal
    error = (residual.square() / diagonal).sum()
    enough = 1e-10 * error
    for _ in range(_ITERATIONS):
        if error <= enough:
            break
        image = apply(direction)
        step = error / (direction * image).sum()
        solution, residual = solution + step * direction, residual - step * image
        before, error = error, (residual.square() / diagonal).sum()
        direction = residual / diagonal + error / before * direction
    return solution
