import pytest
import torch
from hybrids import HYBRIDS, hybrid
from trees import require_exact

from srs_lightning.engine import native_cache
from srs_lightning.engine.backbone import Backbone
from srs_lightning.engine.copying import CacheSupport, CopyingCache
from srs_lightning.engine.prepacking import PrepackedLinears
from srs_lightning.engine.tree import Tree


@pytest.mark.parametrize("name", HYBRIDS)
def test_any_run_of_trees_matches_recomputation(name):
    model = hybrid(name)
    runner = Backbone(model, name).runner(4)
    assert isinstance(runner, CopyingCache)
    require_exact(model, runner, rows=4, steps=14)


def test_a_cache_that_can_neither_pad_nor_stride_is_exact_too():
    model = hybrid("lfm2")
    require_exact(
        model, CopyingCache(model.model, PrepackedLinears(model).in_use, CacheSupport(False, False), int), 4, 14
    )


@pytest.mark.parametrize("name", ["mamba", "jamba", "lfm2", "qwen3_5_text", "recurrent_gemma", "rwkv"])
def test_rounding_hides_no_fault_of_a_cache_and_makes_none_up(name):
    assert Backbone(hybrid(name, torch.bfloat16), name).cache_support == Backbone(hybrid(name), name).cache_support


@pytest.mark.parametrize(
    ("tree", "a_step"),
    [
        (lambda prefix, step: Tree(prefix, {key: [5 + key] * step for key in range(3)}), 3),
        (lambda prefix, step: Tree(prefix + [5] * step, {key: [5 + key] for key in range(3)}), 3),
        (lambda prefix, step: Tree(prefix + [5] * step, {0: [5, 9, 9], 1: [6, 9, 9], 2: [9, 9]}), 1 + 8),
    ],
    ids=["samples", "candidates", "candidates with closing tokens"],
)
def test_a_step_costs_the_same_however_long_the_text(tree, a_step):
    backbone, passes = Backbone(hybrid("qwen3_5_text"), "it"), []
    backbone.decoder.register_forward_hook(lambda *_: passes.append(1))
    runner = backbone.runner(2)
    for step in range(6):
        backbone.tokens_run = 0
        passes.clear()
        runner.read({0: tree([7] * 30, step), 1: tree([8] * 4, step)})
        assert step == 0 or (backbone.tokens_run == 2 * a_step and len(passes) == 1 + (a_step > 3))


def test_a_model_whose_state_cannot_be_copied_is_recomputed_and_says_so(caplog, monkeypatch):
    monkeypatch.setattr(native_cache, "_ON_MODULES", ())  # as if it kept its state in a place that we do not know
    model = hybrid("recurrent_gemma")
    require_exact(model, Backbone(model, "it").runner(2), rows=2, steps=4)
    assert caplog.text.count("exact but slower") == 1
