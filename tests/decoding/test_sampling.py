import pytest
import torch
from transformers import TopPLogitsWarper

from srs_lightning.decoding.sampling import nucleus


@pytest.mark.parametrize("top_p", [1e-9, 0.5, 0.9, 1.0])
@pytest.mark.parametrize("size", [1, 7, 5000])
def test_the_nucleus_is_that_of_transformers_also_among_ties(size, top_p):
    scores = 3 * torch.randn(12, size, generator=torch.Generator().manual_seed(size))
    scores[4:8] = scores[4:8].round()
    scores[8:, 1::2] = -torch.inf
    assert torch.equal(nucleus(scores, top_p), TopPLogitsWarper(top_p)(None, scores))
