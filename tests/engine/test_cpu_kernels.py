import logging
import shutil
import sys

import pytest
import torch
from hub_models import SMOLLM2
from lightning.pytorch.plugins import HalfPrecision, MixedPrecision
from test_fast_llama import load, state
from trees import require_exact

from srs_lightning import Policy
from srs_lightning.engine import prepacking, self_check
from srs_lightning.engine.attention import KVBuffers, TreeAttention
from srs_lightning.engine.backbone import Backbone
from srs_lightning.engine.cpu import attention, compiling, matmul
from srs_lightning.engine.cpu.decoder import CpuDecoder
from srs_lightning.engine.tree import Tree

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("gcc") or not prepacking.has_fast_matmul(torch.zeros(1)),
    reason="the kernels are for Linux on x86, with gcc",
)
WIDE = {"head_dim": 32, "intermediate_size": 64}


@pytest.fixture(autouse=True)
def fused_passes(monkeypatch):
    passes, run = [], CpuDecoder.__call__
    monkeypatch.setattr(prepacking, "_FEWEST_WEIGHTS", 0)
    monkeypatch.setattr(CpuDecoder, "__call__", lambda *given, **named: passes.append(1) or run(*given, **named))
    return passes


@pytest.fixture(autouse=True)
def unwritten_slots_hold_nan(monkeypatch):
    resize = KVBuffers.resize

    def poisoning(store, rows, slots):
        written = store.slots
        resize(store, rows, slots)
        for block in () if store.is_masked else store.blocks:
            block[:, :, :, written:] = torch.nan

    monkeypatch.setattr(KVBuffers, "resize", poisoning)


def load_wide(tiny, architecture, **config):
    return load(tiny, architecture, **({"num_attention_heads": 1} if architecture == "gpt2" else WIDE) | config)


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def states_and_truth(model, exact, lengths, branches, window=20):
    """Prefixes of several blocks of slots, under branches whose slots interleave."""
    draw = torch.Generator().manual_seed(0)
    prefixes = [torch.randint(4, 200, (length,), generator=draw).tolist() for length in lengths]
    tails = torch.randint(4, 200, (branches, window), generator=draw).tolist()
    runner = Backbone(model, "it").runner(len(prefixes))
    steps = [{key: tail[:end] for key, tail in enumerate(tails)} for end in range(1, window + 1)]
    ours = [runner.read({row: Tree(prefix, step) for row, prefix in enumerate(prefixes)}) for step in steps]

    def plainly(model):
        whole = [
            model.base_model(torch.tensor([prefix + tail for tail in tails])).last_hidden_state for prefix in prefixes
        ]
        return torch.cat([states[:, -window:] for states in whole])

    return torch.stack(ours, 1), plainly(model), plainly(exact)


@pytest.mark.parametrize(
    ("architecture", "config"),
    [
        ("llama", {"attention_bias": True, "mlp_bias": True}),
        ("llama", {"rope_parameters": {"rope_type": "yarn", "factor": 4.0, "rope_theta": 100.0}}),
        ("llama", {"num_key_value_heads": 4}),
        ("mistral", {}),
        ("qwen2", {}),
        ("qwen2", {"num_attention_heads": 7, "num_key_value_heads": 1, "hidden_size": 56}),
        ("qwen3", {}),
        ("qwen3", {"head_dim": 96}),
        ("qwen3", {"head_dim": 128}),
        ("gpt2", {}),
        ("gpt2", {"scale_attn_by_inverse_layer_idx": True}),
    ],
)
def test_any_run_of_trees_matches_recomputation(tiny, fused_passes, architecture, config):
    model = load_wide(tiny, architecture, **config)
    runner = Backbone(model, "it").runner(4)
    fused_passes.clear()
    require_exact(model, runner, rows=4, steps=12)
    assert len(fused_passes) == 12


@pytest.mark.parametrize("architecture", ["qwen2", "gpt2"])
def test_onednns_matmuls_may_run_between_the_kernels_as_with_amx(tiny, monkeypatch, fused_passes, architecture):
    monkeypatch.setattr(prepacking, "can_multiply", lambda weight: False)
    test_any_run_of_trees_matches_recomputation(tiny, fused_passes, architecture, {})


@pytest.mark.parametrize("narrower", [(), ("-mno-avx512f",), ("-mno-avx",)])
@pytest.mark.parametrize(("window", "branches"), [(40, 1), (130, 11)])
def test_long_rows_match_at_every_vector_width(
    tiny, monkeypatch, fused_passes, three_threads, narrower, window, branches
):
    monkeypatch.setattr(attention, "compiled", lambda *given: compiling.compiled(*given, *narrower))
    model = load(tiny, "qwen2", **WIDE, sliding_window=window, max_position_embeddings=512)
    ours, _, truth = states_and_truth(model, model, [1, 33, 300], branches)
    assert len(fused_passes) > 20
    assert torch.allclose(ours, truth, atol=2e-4)


@pytest.mark.skipif(not prepacking.has_fast_matmul(torch.zeros(1).bfloat16()), reason="the CPU lacks bfloat16")
@pytest.mark.parametrize("architecture", ["llama", "qwen3", "gpt2"])
@pytest.mark.parametrize("branches", [1, 9])
def test_bfloat16_is_as_near_to_float32_as_transformers_is(tiny, fused_passes, architecture, branches):
    exact, rounded = load_wide(tiny, architecture), load_wide(tiny, architecture).bfloat16()
    ours, theirs, truth = states_and_truth(rounded, exact, [5, 70], branches)
    assert len(fused_passes) > 20
    assert 0 < (ours - truth).norm() < 1.1 * (theirs - truth).norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_lightnings_precision_modes_change_nothing(tiny, dtype):
    """The kernels take their types on trust."""
    model, trees = load(tiny, "qwen2", **WIDE).to(dtype), {0: Tree([5, 6, 7], {0: [8], 1: [9]})}
    if not prepacking.has_fast_matmul(model.lm_head.weight):
        pytest.skip("the CPU lacks bfloat16")

    backbone = Backbone(model, "it")

    def states():
        return backbone.runner(1).read(trees)

    plain = states()
    for precision in (MixedPrecision("bf16-mixed", "cpu"), HalfPrecision("bf16-true")):
        with precision.forward_context():
            assert torch.equal(states(), plain)


def test_a_kernel_is_built_again_only_for_another_cpu_a_changed_header_or_a_damaged_file(tmp_path, monkeypatch):
    monkeypatch.setenv("SRS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(compiling, "__file__", str(tmp_path / "compiling.py"))
    (tmp_path / "kernel.c").write_text('#include "number.h"\nint number(void) { return NUMBER; }')
    run, builds = compiling._run, []
    monkeypatch.setattr(compiling, "_run", lambda *words: builds.append("-o" in words) or run(*words))

    def is_built(number, *options):
        builds.clear()
        (tmp_path / "number.h").write_text(f"#define NUMBER {number}")
        assert compiling.compiled.__wrapped__("kernel.c", *options).number() == number
        return any(builds)

    assert is_built(1)
    [kept] = (tmp_path / "cache/kernels").iterdir()
    kept.write_text("cut short")
    assert [is_built(1), is_built(1), is_built(1, "-march=x86-64"), is_built(2)] == [True, False, True, True]
    monkeypatch.setenv("SRS_CACHE", str(kept))  # no folder can be made there
    assert is_built(2)


def test_nan_is_not_hidden(tiny, monkeypatch, fused_passes):
    model = load(tiny, **WIDE)
    model.model.layers[0].self_attn.q_proj.weight[0] = torch.nan
    monkeypatch.setattr(self_check, "branching_error", lambda *given: 0)  # which would refuse the kernels
    assert state(Backbone(model, "it")).isnan().all() and fused_passes


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_without_a_working_compiler_torch_does_the_work(tiny, monkeypatch, caplog, fused_passes, compiler):
    monkeypatch.setattr(compiling, "_COMPILER", compiler)
    monkeypatch.setattr(attention, "compiled", compiling.compiled.__wrapped__)
    model = load(tiny, **WIDE)
    with caplog.at_level(logging.INFO, "srs_lightning"):
        require_exact(model, Backbone(model, "it").runner(2), rows=2, steps=4)
    assert not fused_passes
    assert "Decoding is slower" in caplog.text


@pytest.mark.parametrize(("saved", "dtype"), [("bfloat16", "bfloat16"), ("bfloat16", "float"), ("float", "float")])
@pytest.mark.parametrize("outputs", [64, 201])
@pytest.mark.parametrize("lanes", [8, 16])
def test_the_matmul_rounds_the_exact_product(monkeypatch, three_threads, lanes, outputs, saved, dtype):
    monkeypatch.setattr(matmul, "_lanes", lambda: lanes)  # gcc splits a vector that is wider than the CPU's
    torch.manual_seed(0)
    saved, dtype = getattr(torch, saved), getattr(torch, dtype)
    weight, bias = torch.randn(70, outputs).to(saved).to(dtype).T, torch.randn(outputs).to(dtype)
    if not matmul.can_multiply(weight):
        pytest.skip("oneDNN multiplies on this CPU")
    assert not matmul.can_multiply(weight[:15])  # fewer rows than a panel
    multiply = matmul.Matmul(weight, bias)
    for tokens in [*range(10), 193, 2400]:
        inputs = torch.randn(70, tokens, 1).to(dtype).permute(2, 1, 0)
        exact = torch.nn.functional.linear(inputs.double(), weight.double(), bias.double())
        torch.testing.assert_close(multiply(inputs).double(), exact, rtol=torch.finfo(dtype).eps / 2, atol=1e-4)
    with pytest.raises(ValueError, match="expected 70 inputs"):
        multiply(inputs[..., 1:])


def test_one_weight_that_needs_float32_keeps_the_layer_in_it():
    weight = torch.ones(600, 4)
    weight[-1, -1] += 2**-20
    assert torch.equal(matmul.Matmul(weight, None)(torch.eye(4)), weight.T)


@pytest.mark.parametrize(
    ("architecture", "config", "is_fused"),
    [
        ("gpt2", {"num_attention_heads": 1, "activation_function": "relu"}, True),
        ("gemma2", {"head_dim": 32, "attn_logit_softcapping": None}, True),  # with shared heads and a window
        ("gemma2", {"head_dim": 32}, False),
    ],
)
def test_a_model_that_runs_its_own_code_attends_in_c(tiny, monkeypatch, architecture, config, is_fused):
    model, in_torch, attend = load(tiny, architecture, **config), [], TreeAttention.__call__
    model.set_attn_implementation("eager")  # older transformers' SDPA drops Gemma's cap
    runner = Backbone(model, "it").runner(4)
    monkeypatch.setattr(TreeAttention, "__call__", lambda *given: in_torch.append(1) or attend(*given))
    require_exact(model, runner, rows=4, steps=16)
    assert bool(in_torch) != is_fused


GPT2_CHANGES = {
    "hook": lambda model: model.transformer.h[0].mlp.register_forward_hook(lambda m, i, out: -out),
    "hook on the last norm": lambda model: model.transformer.ln_f.register_forward_hook(lambda m, i, out: -out),
    "activation": lambda model: setattr(model.transformer.h[0].mlp, "act", torch.nn.Tanh()),
    "training step": lambda model: model.transformer.h[0].ln_2.bias.sub_(1),
}


@pytest.mark.parametrize("change", GPT2_CHANGES)
def test_a_change_to_gpt2_between_batches_is_honoured(tiny, change):
    model = load_wide(tiny, "gpt2")
    backbone = Backbone(model, "it")
    before = state(backbone)
    GPT2_CHANGES[change](model)
    require_exact(model, backbone.runner(2), rows=2, steps=2)
    assert not torch.allclose(state(backbone), before, atol=1e-3)


def test_gpt2s_transposed_layers_are_packed(tiny):
    model = load(tiny, "gpt2")
    assert model.transformer.h[0].mlp.c_fc in prepacking.PrepackedLinears(model).forwards
    require_exact(model, Backbone(model, "it").runner(2), rows=2, steps=4)


@pytest.mark.parametrize(("fault", "is_used"), [(None, True), ("states", False), ("nan", False)])
def test_a_kernel_is_refused_for_a_fault_but_not_for_one_stray_state(tiny, monkeypatch, fused_passes, fault, is_used):
    model, run, passes = load(tiny, **WIDE), CpuDecoder.__call__, []

    def straying(*given, **named):
        states = run(*given, **named)
        if fault == "states" or not passes:
            states[0] *= torch.nan if fault == "nan" else -1
        passes.append(1)
        return states

    monkeypatch.setattr(CpuDecoder, "__call__", straying)
    runner = Backbone(model, "it").runner(1)
    fused_passes.clear()
    runner.read({0: Tree([5, 6], {0: []})})
    assert bool(fused_passes) == is_used


@pytest.mark.slow
@pytest.mark.skipif(not prepacking.has_fast_matmul(torch.zeros(1).bfloat16()), reason="the CPU lacks bfloat16")
def test_smollm2_gets_the_kernels_in_bfloat16(hub, fused_passes):
    """transformers' own bfloat16 is 93% off on one of the trial's states."""
    runner = Policy(hub(SMOLLM2), dtype="bfloat16").backbone.runner(1)
    fused_passes.clear()
    runner.read({0: Tree([5, 6], {0: []})})
    assert fused_passes
