import pytest
import torch
from transformers import TopPLogitsWarper

from srs_lightning.decoding.sampling import nucleus, top_tokens
from srs_lightning.engine.cpu import nucleus as kernel


@pytest.fixture(params=["compiled", "with no compiler"])
def either_way(request, monkeypatch):
    if request.param != "compiled":
        monkeypatch.setattr(kernel, "compiled", lambda source: None)


@pytest.mark.parametrize("top_p", [1e-9, 0.5, 0.9, 1.0])
@pytest.mark.parametrize("size", [1, 7, 5000])
def test_the_nucleus_is_that_of_transformers_also_among_ties(either_way, size, top_p):
    scores = 3 * torch.randn(12, size, generator=torch.Generator().manual_seed(size))
    scores[4:8] = scores[4:8].round()
    scores[8:, 1::2] = -torch.inf
    assert torch.equal(nucleus(scores, top_p), TopPLogitsWarper(top_p)(None, scores))


def test_only_ties_and_nan_are_left_to_transformers(either_way):
    scores = torch.tensor([[0.0, 1, 2, 3], [0, 0, 0, 0], [0, 0, 5, 5], [0, torch.nan, 2, 3]])
    kept, splits_a_tie = kernel.cpu_nucleus(scores[:3], 0.7)
    assert splits_a_tie.tolist() == [False, True, False]
    assert kept[::2].isfinite().tolist() == [[False, False, True, True]] * 2
    assert nucleus(scores, 0.7)[3].isnan().any()


@pytest.mark.parametrize("as_on_a_gpu", [False, True])
@pytest.mark.parametrize(("size", "count"), [(5000, 10), (5000, 1), (7, 7), (7, 10), (7, 6)])
def test_tied_candidates_are_the_lowest_ids(monkeypatch, as_on_a_gpu, size, count):
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: as_on_a_gpu)
    logits = (20 + torch.randn(200, size, generator=torch.Generator().manual_seed(0))).bfloat16().float()
    logits[0], logits[1, 2:] = 0, -torch.inf
    assert torch.equal(top_tokens(logits, count), logits.argsort(descending=True, stable=True)[:, :count])
