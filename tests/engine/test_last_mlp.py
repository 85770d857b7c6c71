"""A model that is cut at its last MLP gives what the whole one gives, or is refused."""

import pytest
import torch
from hybrids import hybrid
from transformers import AutoConfig, AutoModelForCausalLM

from srs_lightning import SRSError
from srs_lightning.engine.backbone import Backbone
from srs_lightning.engine.tree import Tree

SIZES = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 48, "vocab_size": 50}
PARALLEL_OR_POST_NORM = ("gpt_neox", "phi", "cohere", "olmo2", "falcon")


@pytest.mark.parametrize("name", [*PARALLEL_OR_POST_NORM, "phi3", "lfm2", "qwen3_5_text", "bloom"])
def test_the_two_halves_make_the_whole(name):
    if name in (*PARALLEL_OR_POST_NORM, "phi3"):
        config = AutoConfig.for_model(name, **SIZES, initializer_range=0.3, pad_token_id=0)
        model = AutoModelForCausalLM.from_config(config).eval()
    else:
        model = hybrid(name)
    backbone, trees = Backbone(model, name), {0: Tree([4, 5, 6], {0: [7], 1: [8, 9]}), 1: Tree([9], {0: [3]})}
    with torch.inference_mode():
        states = backbone.runner(2, before_last_mlp=True).read(trees)
        torch.testing.assert_close(backbone.last_mlp(states), backbone.runner(2).read(trees), atol=1e-4, rtol=1e-4)
        again = backbone.recompute([[9, 3]], [1], before_last_mlp=True)[0]
    torch.testing.assert_close(again[0], states[2], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "cause"), [("gpt_oss", "mixture of experts"), ("mamba", "not an attention and an MLP"), ("rwkv", "rwkv")]
)
def test_other_families_are_refused_by_name(name, cause):
    with pytest.raises(SRSError, match=cause):
        _ = Backbone(hybrid(name), name).last_mlp
