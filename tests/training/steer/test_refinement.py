"""Each penalty of the refinement lowers what it is for, as measured over the whole vocabulary."""

from types import SimpleNamespace

import pytest
import torch
from test_steer_regression import OUTPUT, VOCABULARY, WIDTH, uniform_steps

from srs_lightning.decoding.sampling import Sampling
from srs_lightning.decoding.sequences import Generation
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.training.steer import long_responses, refinement, stored_states
from srs_lightning.training.steer.matrix import Solver

RANDOM = torch.Generator().manual_seed(0)
STATES, MATRIX = torch.randn(600, WIDTH, generator=RANDOM), 0.15 * torch.randn(WIDTH, WIDTH, generator=RANDOM)
STEPS = uniform_steps(torch.randint(VOCABULARY, (600,), generator=RANDOM), STATES, torch.full((100,), 6), [4] * 25)


@pytest.fixture
def solver():
    fitted = Solver(OUTPUT, STATES.device)
    fitted.add(STEPS)
    fitted.fit(Ranks())
    return fitted


@pytest.fixture
def refined(solver, monkeypatch):
    monkeypatch.setattr(refinement, "output_weight", lambda policy: OUTPUT)

    def refine(guards):
        policy = SimpleNamespace(logits=lambda states: states @ OUTPUT.T)
        return refinement.Refinement(policy, solver, STATES, lambda: [STEPS], guards)(MATRIX)

    return refine


def unlikely_mass(matrix):
    base, steered = ((states @ OUTPUT.T).softmax(-1) for states in (STATES, STATES + STATES @ matrix.T))
    return steered[base < 0.01].sum()


def repeat_lift(matrix):
    shifts = STATES @ matrix.T @ (OUTPUT - OUTPUT.mean(0)).T
    return sum(shifts[at, token].relu() ** 2 for at in range(600) for token in STEPS.tokens[at - at % 6 : at])


@pytest.mark.parametrize(("guard", "figure"), [("fluency", unlikely_mass), ("loops", repeat_lift)])
def test_a_guards_penalty_lowers_its_figure_and_keeps_the_direction(refined, guard, figure):
    matrix = refined([guard])
    assert figure(matrix) < 0.8 * figure(MATRIX)
    assert torch.cosine_similarity(matrix.flatten(), MATRIX.flatten(), 0) > 0.8


@pytest.fixture
def stored(monkeypatch):
    monkeypatch.setattr(stored_states, "output_weight", lambda policy: OUTPUT)
    return stored_states.StoredStates(SimpleNamespace(logits=lambda states: states @ OUTPUT.T), STATES[:500])


def log_probs(matrix):
    return ((STATES + STATES @ matrix.T)[:500] @ OUTPUT.T).log_softmax(-1)


@pytest.mark.parametrize("budget", [0.003, 0.64])
def test_the_scale_that_is_found_spends_the_budget(stored, budget):
    steered = log_probs(stored.scale_finder(MATRIX)(budget) * MATRIX)
    assert (steered.exp() * (steered - log_probs(0 * MATRIX))).sum(-1).mean() == pytest.approx(budget, rel=0.1)


def test_a_sharpened_head_samples_text_nearly_as_likely_as_the_bases(stored):
    sampling = Sampling(top_p=0.9)

    def nll(matrix):
        return -(sampling.log_probs(log_probs(matrix)).exp() * log_probs(0 * matrix)).sum(-1).mean().item()

    tilt = 0.6 * MATRIX
    assert nll(tilt) > nll(0 * tilt) + 0.2
    assert nll(stored.sharpened(tilt, sampling)) == pytest.approx(nll(0 * tilt) + 0.125, abs=0.005)
    assert torch.equal(stored.sharpened(0.1 * tilt, sampling), 0.1 * tilt)


def test_spared_states_are_left_alone_as_by_least_squares(solver):
    late = STATES + 3 * torch.eye(WIDTH)[0]
    wanted = torch.cat([STATES @ MATRIX.T, torch.zeros_like(late)])
    oracle = torch.linalg.lstsq(torch.cat([STATES, late]), wanted).solution.T
    assert torch.allclose(solver.sparing(MATRIX, late, 1), oracle, atol=1e-4)


def test_without_those_guards_nothing_changes(refined):
    assert torch.equal(refined(["length"]), MATRIX)


def test_the_lean_away_from_repeats_follows_the_gradient_at_the_repeats_alone(solver, monkeypatch):
    monkeypatch.setattr(long_responses, "output_weight", lambda policy: OUTPUT)
    policy, tokens = SimpleNamespace(logits=lambda states: states @ OUTPUT.T), [1, 2, 3, 4, 1, 2, 3, 5]
    response = Generation(token_ids=tokens, states=0.1 * STATES[: len(tokens)])
    gradient = long_responses._likelihood_gradient(policy, 0 * MATRIX, [response])
    state, matrix = response.states[5], torch.zeros_like(MATRIX, requires_grad=True)  # 3 is the only repeat
    policy.logits(state + matrix @ state).topk(4).values.log_softmax(-1)[0].backward()
    assert torch.allclose(gradient, matrix.grad, atol=1e-6)
    lean = solver.natural_gradient(-gradient, STATES)
    assert (lean * gradient).sum() < 0
