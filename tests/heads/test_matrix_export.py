"""The heads on the output layer that earlier releases fitted still export."""

from dataclasses import replace

import pytest
import torch
from peft import AutoPeftModelForCausalLM
from steering import random_steer
from tiny_models import PROMPTS
from transformers import AutoModelForCausalLM

from srs_lightning import Policy, SRSError, generate
from srs_lightning.heads.lora import with_rank
from srs_lightning.heads.steer import Moments

pytestmark = pytest.mark.filterwarnings("ignore:.*tie_word_embeddings")


def tokens(policy, guide=None):
    return [result.token_ids for result in generate(policy, PROMPTS, guide, 6)]


@pytest.mark.parametrize("kind", ["llama", "opt", "mamba"])
def test_the_whole_model_gives_the_heads_tokens(tiny, tmp_path, kind):
    policy = Policy(tiny.policy(kind, tie_word_embeddings=True))
    guide = random_steer(policy, 0.7)
    guide.export(policy, tmp_path)
    assert tokens(Policy(tmp_path)) == tokens(policy, guide) != tokens(policy)


@pytest.mark.filterwarnings("ignore:Input and output embeddings are no longer tied")
@pytest.mark.parametrize(
    ("kind", "is_tied"), [("llama", False), ("qwen3", True), ("gpt2", True), ("gemma3_text", True)]
)
def test_the_adapter_gives_the_heads_tokens_also_once_peft_has_merged_it(tiny, tmp_path, kind, is_tied):
    policy = Policy(tiny.policy(kind, tie_word_embeddings=is_tied, initializer_range=0.1))
    guide, adapter = random_steer(policy, 0.7), tmp_path / "adapter"
    guide.export(policy, adapter, adapter=True)
    assert tokens(Policy(adapter)) == tokens(policy, guide) != tokens(policy)
    assert ("vllm serve" in (adapter / "README.md").read_text()) == (not is_tied)

    unmerged, ids = AutoPeftModelForCausalLM.from_pretrained(adapter), torch.arange(9)[None]
    wanted = unmerged(ids).logits
    unmerged.merge_and_unload().save_pretrained(tmp_path / "merged")
    for folder in (tmp_path / "merged", adapter):
        assert torch.allclose(AutoModelForCausalLM.from_pretrained(folder)(ids).logits, wanted, atol=1e-3)
    assert not torch.allclose(policy.model(ids).logits, wanted, atol=0.1)


@pytest.mark.parametrize("kind", ["gpt2", "gemma2"])
def test_an_output_layer_that_a_runtime_would_ignore_is_refused(tiny, tmp_path, kind):
    policy = Policy(tiny.policy(kind, tie_word_embeddings=True))
    with pytest.raises(SRSError, match=r"ignore that in silence.*export it as an adapter"):
        random_steer(policy).export(policy, tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_a_lower_rank_keeps_more_of_the_kl_than_a_plain_svd(tiny):
    torch.manual_seed(0)
    scales = torch.logspace(0, -2, 32)
    states, rows = torch.randn(20, 32) * scales, torch.randn(200, 32) * scales.flip(0)  # too few states to invert
    plain = random_steer(Policy(tiny.policy())).head
    head = replace(plain, moments=Moments(states.T @ states, rows.T @ rows))

    def lost(cut):
        return (rows @ (head.matrix - cut.matrix) @ states.T).square().sum() / (
            rows @ head.matrix @ states.T
        ).square().sum()

    assert lost(with_rank(head, 3)) < 0.5 * lost(with_rank(plain, 3)) and with_rank(plain, None) is plain
    rank = int(torch.linalg.matrix_rank(with_rank(head, None).matrix))
    assert lost(with_rank(head, rank)) <= 0.05 < lost(with_rank(head, 1))
