"""The table of token values, and its distillation into a matrix, against slow, obvious versions."""

import pytest
import torch
from test_steer_regression import OUTPUT, VOCABULARY, WIDTH, uniform_steps

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.rollouts.steps import REWARD, Scores
from srs_lightning.training.steer import distillation
from srs_lightning.training.steer.distillation import Teacher, distil
from srs_lightning.training.steer.examples import Examples, sampled_examples
from srs_lightning.training.steer.matrix import Solver
from srs_lightning.training.steer.token_values import TokenValues

RANDOM = torch.Generator().manual_seed(0)
STATES, MATRIX = torch.randn(600, WIDTH, generator=RANDOM), 0.15 * torch.randn(WIDTH, WIDTH, generator=RANDOM)
TOKENS, VALUES = torch.randint(VOCABULARY, (600,), generator=RANDOM), torch.randn(VOCABULARY, generator=RANDOM)
STEPS = uniform_steps(TOKENS, 0.5 + STATES, torch.full((100,), 6), [4] * 25)


@pytest.fixture
def solver():
    fitted = Solver(OUTPUT, STATES.device)
    fitted.add(STEPS)
    fitted.fit(Ranks())
    return fitted


def test_examples_mark_the_tokens_and_the_trigrams_that_came_before():
    tokens = torch.randint(3, (30,), generator=torch.Generator().manual_seed(0))
    found = Examples.of(tokens, STATES[:29], torch.arange(4).expand(29, 4), torch.full((29, 4), 0.25))
    assert found.positions.tolist() == list(range(1, 30))
    for row, said in enumerate(tokens[:position].tolist() for position in range(1, 30)):
        trigrams = set(zip(said, said[1:], said[2:], strict=False))
        assert found.is_used[row].tolist() == [token in said for token in range(4)]
        assert found.is_repeat[row].tolist() == [(*said[-2:], token) in trigrams for token in range(4)]


def test_a_teacher_spares_the_opening_lifts_once_and_fades():
    marks = torch.tensor([[False] * 3, [False] * 3, [True] * 3, [True, True, False]])
    examples = Examples(None, torch.arange(3).expand(4, 3), torch.ones(4, 3), torch.tensor([0, 3, 4, 9]), marks, marks)
    teacher = Teacher(MATRIX, torch.tensor([2.0, -3, 1]), True, True, fades_from=9)
    wanted, _ = teacher.targets(examples, torch.full((4, 3), 0.5))
    assert wanted.tolist() == [[0.5, 0.5, 0.5], [2.5, -2.5, 1.5], [0, -2.5, 0], [-1, -4, 0]]


def test_distilling_solves_the_weighted_least_squares(solver, monkeypatch):
    monkeypatch.setattr(distillation, "_ITERATIONS", 100)
    examples, teacher = sampled_examples([STEPS]), Teacher(MATRIX, VALUES, True, True, fades_from=5)
    left, right, penalty = (each.double() for each in solver.basis(WIDTH))
    rows, states = (OUTPUT - OUTPUT.mean(0)).double(), examples.states.double()  # all tokens are equally likely
    shifts = states @ MATRIX.T.double() @ rows.T
    wanted, weights = teacher.targets(examples, shifts.float())
    design = torch.einsum("ki,sj->skij", rows @ left, states @ right).flatten(2).flatten(0, 1)
    weighted = design.T * weights.flatten() / len(states)
    step = torch.linalg.solve(weighted @ design + penalty.flatten().diag(), weighted @ (wanted - shifts).flatten())
    oracle = MATRIX + (left @ step.view(WIDTH, WIDTH) @ right.T).float()
    torch.testing.assert_close(distil(teacher, examples, OUTPUT, solver), oracle, atol=1e-3, rtol=0)
    assert not oracle.allclose(MATRIX, atol=0.05)


def test_a_teacher_that_is_a_matrix_already_is_kept(solver):
    assert distil(Teacher(MATRIX, None, True, False), sampled_examples([STEPS]), OUTPUT, solver).equal(MATRIX)


def test_a_head_fades_where_its_states_show_that_it_is_late(solver):
    early = sampled_examples([STEPS])
    late = early._replace(states=early.states + 6 * torch.eye(WIDTH)[0], positions=early.positions + 6)
    teacher = Teacher(torch.outer(MATRIX[0], torch.ones(WIDTH)), None, False, False)

    def late_over_early(teacher):
        matrix = distil(teacher, Examples.joined([early, late]), OUTPUT, solver)
        return (late.states @ matrix.T).norm() / (early.states @ matrix.T).norm()

    assert late_over_early(teacher._replace(fades_from=6)) < 0.7 * late_over_early(teacher)


def test_states_are_spared_as_by_least_squares(solver):
    def oracle(spared):
        wanted = torch.cat([STEPS.before @ MATRIX.T, torch.zeros_like(spared)])
        return torch.linalg.lstsq(torch.cat([STEPS.before, spared]), wanted).solution.T

    early = STEPS.before[STEPS.in_preamble]  # a third of the states
    torch.testing.assert_close(solver.sparing(MATRIX, early), oracle(3**0.5 * early), atol=1e-4, rtol=0)
    torch.testing.assert_close(solver.sparing_preambles(MATRIX), oracle(30**0.5 * early), atol=1e-4, rtol=0)
    torch.testing.assert_close(solver.sparing(MATRIX, early[:0]), MATRIX, atol=1e-4, rtol=0)


def tables_for(changes):
    values = TokenValues(OUTPUT)
    for fold, own in enumerate(changes):
        values.add(STEPS._replace(fold=fold, scores={REWARD: Scores(torch.zeros(100), own)}))
    return values.fit(OUTPUT.mean(0), Ranks())


def test_a_table_finds_each_tokens_value_without_its_own_fold():
    honest = VALUES[TOKENS] + 50 * (torch.arange(600) % 6 == 0)  # an empty response scores far lower
    [tables] = tables_for([honest, honest, honest, honest + 100 * (TOKENS == 3)]).values()
    assert torch.corrcoef(torch.stack([tables[3], VALUES]))[0, 1] > 0.99
    assert tables[0, 3] > 20 > tables[3].max()


def test_without_prefixes_there_is_no_table():
    assert tables_for([None] * 4) == {}
