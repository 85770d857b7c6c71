"""Strengths and temperatures that are found on stored states, against sums over the whole vocabulary."""

from types import SimpleNamespace

import pytest
import torch
from test_distillation import MATRIX, STATES
from test_steer_regression import OUTPUT

from srs_lightning import Policy
from srs_lightning.decoding.sampling import Sampling
from srs_lightning.decoding.steer import Steer, Unmerged
from srs_lightning.heads.steer import SteerConfig, SteerHead
from srs_lightning.training.steer import stored_states


@pytest.fixture
def stored(monkeypatch):
    monkeypatch.setattr(stored_states, "output_weight", lambda policy: OUTPUT)
    return stored_states.StoredStates(SimpleNamespace(logits=lambda states: states @ OUTPUT.T), STATES[:500], 512)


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
    assert nll(stored.sharpened(tilt, sampling, fully=True)) == pytest.approx(nll(0 * tilt), abs=0.005)
    assert torch.equal(stored.sharpened(0.1 * tilt, sampling), 0.1 * tilt)


@pytest.mark.parametrize(
    ("architecture", "dtype"), [("llama", "float32"), ("gemma2", "float32"), ("llama", "bfloat16")]
)
def test_a_trial_has_the_logits_of_the_merged_layer(tiny, architecture, dtype):
    policy, random = Policy(tiny.policy(architecture), dtype=dtype), torch.Generator().manual_seed(0)
    matrix, states = (torch.randn(rows, policy.hidden_size, generator=random) for rows in (policy.hidden_size, 5))
    head = SteerHead(SteerConfig(policy.name, policy.files.fingerprint), matrix / 10)
    states = states.to(policy.model.dtype)
    merged, unmerged = (kind(head, 0.5).logits_of(policy)(states) for kind in (Steer, Unmerged))
    assert torch.allclose(merged, unmerged, atol=1e-4) and not torch.allclose(merged, policy.logits(states), atol=0.01)
