import oracles
import pytest
import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM
from trees import require_exact

from srs_lightning.engine import fast_llama, prepacking
from srs_lightning.engine.backbone import Backbone
from srs_lightning.engine.fast_llama import FastLlamaLayers
from srs_lightning.engine.projection import Projection
from srs_lightning.engine.tree import Tree

TOKENS = [5, 9, 7, 11]


def load(tiny, architecture="llama", **config):
    """With norms and biases that are not the ones and zeros of a fresh model."""
    model = AutoModelForCausalLM.from_pretrained(tiny.policy(architecture, **config)).requires_grad_(False)
    torch.manual_seed(0)
    for weight in model.parameters():
        if weight.ndim == 1:
            weight += 0.3 * torch.randn_like(weight)
    return model


def state(backbone):
    return backbone.runner(1).read({0: Tree(TOKENS, {0: []})})


@pytest.fixture
def fast_passes(monkeypatch):
    passes, run = [], FastLlamaLayers.__call__
    monkeypatch.setattr(FastLlamaLayers, "__call__", lambda *given, **named: passes.append(1) or run(*given, **named))
    return passes


@pytest.mark.parametrize(
    ("architecture", "config", "packed"),
    [
        ("llama", {"attention_bias": True, "mlp_bias": True}, True),
        ("llama", {"attention_bias": True, "mlp_bias": True}, False),
        ("llama", {"rope_parameters": {"rope_type": "yarn", "factor": 4.0, "rope_theta": 100.0}}, False),
        ("mistral", {}, False),
        ("qwen2", {}, True),
        ("qwen3", {}, False),
    ],
)
def test_fast_llama_layers_match_the_models_own(tiny, monkeypatch, fast_passes, architecture, config, packed):
    monkeypatch.setattr(prepacking, "_FEWEST_WEIGHTS", 0 if packed else torch.inf)
    model = load(tiny, architecture, **config)
    runner = Backbone(model, "it").runner(3)
    fast_passes.clear()
    require_exact(model, runner, rows=3, steps=8)
    assert len(fast_passes) == 8


@pytest.mark.parametrize("rows", [1, 9])
def test_bfloat16_strays_from_float32_about_as_far_as_transformers_does(tiny, monkeypatch, rows):
    monkeypatch.setattr(prepacking, "_FEWEST_WEIGHTS", 0)
    exact, rounded = load(tiny, "qwen2"), load(tiny, "qwen2").bfloat16()
    texts = torch.randint(4, 200, (rows, 30), generator=torch.Generator().manual_seed(0))
    runner = Backbone(rounded, "it").runner(rows)
    steps = [{row: Tree(text[:1], {0: text[1:end]}) for row, text in enumerate(texts.tolist())} for end in range(1, 31)]
    ours = torch.stack([runner.read(trees) for trees in steps], 1)
    truth, theirs = (model.model(texts).last_hidden_state for model in (exact, rounded))
    assert 0 < (ours - truth).norm() < 1.5 * (theirs - truth).norm()


def test_fast_llama_layers_that_disagree_at_load_are_not_used(tiny, monkeypatch):
    monkeypatch.setattr(fast_llama, "silu", torch.nn.functional.relu)
    model = load(tiny)
    assert torch.allclose(state(Backbone(model, "it"))[0], oracles.last_state(model, TOKENS), atol=1e-4)


class Doubling(torch.nn.Linear):
    def forward(self, inputs):
        return 2 * super().forward(inputs)


def adapted(model):
    return get_peft_model(model, LoraConfig(target_modules=["v_proj", "lm_head"], init_lora_weights=False)).eval()


CHANGES = {
    "hook on a layer": lambda model: model.model.layers[0].register_forward_hook(lambda m, i, out: out + 1),
    "hook on a linear": lambda model: model.model.layers[1].mlp.up_proj.register_forward_pre_hook(lambda m, i: -i[0]),
    "forward of its own": lambda model: setattr(model.model.layers[1].mlp.down_proj, "forward", lambda x: x[..., :32]),
    "subclass": lambda model: setattr(model.model.layers[0].self_attn.o_proj, "__class__", Doubling),
    "adapter": adapted,
    "merged adapter": lambda model: adapted(model).merge_and_unload(),
    "training step": lambda model: [weight[0].add_(1) for weight in model.parameters()],
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.filterwarnings("ignore::UserWarning:peft")
def test_what_the_owner_does_to_a_model_between_batches_is_honoured(tiny, monkeypatch, change):
    monkeypatch.setattr(prepacking, "_FEWEST_WEIGHTS", 0)
    model = load(tiny)
    backbone = Backbone(model, "it")
    project = Projection(model, backbone.decoder, TOKENS)
    before = project(state(backbone))
    CHANGES[change](model)
    with torch.no_grad():
        after = project(state(backbone))
        assert torch.allclose(after, model(torch.tensor([TOKENS])).logits[:, -1], atol=1e-3)
    assert not torch.allclose(after, before, atol=1e-2)


@pytest.mark.parametrize(("architecture", "fewest"), [("llama", 0), ("gemma2", torch.inf), ("granite", 0)])
def test_another_output_weight_is_scaled_and_capped_and_leaves_the_model_alone(tiny, monkeypatch, architecture, fewest):
    monkeypatch.setattr(prepacking, "_FEWEST_WEIGHTS", fewest)
    model = load(tiny, architecture)
    weights, other = {name: w.clone() for name, w in model.state_dict().items()}, torch.randn_like(model.lm_head.weight)
    backbone = Backbone(model, "it")
    logits = Projection(model, backbone.decoder, TOKENS).with_weight(other)(state(backbone))
    assert all(torch.equal(weights[name], weight) for name, weight in model.state_dict().items())
    assert not any("forward" in vars(module) for module in model.modules())
    model.lm_head.weight.copy_(other)
    assert torch.allclose(logits, model(torch.tensor([TOKENS])).logits[:, -1], atol=1e-3)
