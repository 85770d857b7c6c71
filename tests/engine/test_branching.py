import oracles
import pytest
import torch
from trees import require_exact

from srs_lightning import Policy
from srs_lightning.engine import branching
from srs_lightning.engine.tree import Tree


@pytest.mark.parametrize(("architecture", "tokens_a_pass"), [("gemma2", 1024), ("gpt2", 5), ("qwen2", 5)])
def test_any_run_of_trees_matches_recomputation(tiny, monkeypatch, architecture, tokens_a_pass):
    monkeypatch.setattr(branching, "_ROW_TOKENS_PER_PASS", tokens_a_pass - 2)
    monkeypatch.setitem(branching._TOKENS_PER_PASS, "cpu", tokens_a_pass)
    policy = Policy(tiny.policy(architecture))
    require_exact(policy.model, policy.backbone.runner(rows=6, reserve=0))


def test_each_token_runs_once_and_the_cache_does_not_grow_with_the_branches(tiny):
    policy, fed = Policy(tiny.policy()), []
    policy.model.get_input_embeddings().register_forward_hook(lambda module, ids, out: fed.append(ids[0].numel()))
    cache, prefix = policy.backbone.runner(rows=1, reserve=5), [7] * 100
    for step in range(5):
        cache.read(
            {0: Tree(prefix + [10 + earlier for earlier in range(step)], {key: [10 + key] for key in range(10)})}
        )
    assert fed == [110, 10, 10, 10, 10] and policy.backbone.tokens_run == 150
    assert [block.shape for block in cache.store.blocks] == [(4, 1, 2, 128, 8)]


@pytest.mark.parametrize(("endings", "run"), [([[5], [6, 7], [8]], 40 + 4), ([[5], [], [8]], 39 + 5)])
def test_a_beginning_that_all_rows_share_runs_once(tiny, endings, run):
    policy, beginning = Policy(tiny.policy()), list(range(10, 50))
    trees = {row: Tree(beginning + ending, {0: []}) for row, ending in zip([3, 1, 2], endings, strict=True)}
    cache = policy.backbone.runner(rows=4)
    states = cache.read(trees)
    assert policy.backbone.tokens_run == run
    trees[0] = Tree([9, 8], {0: []})  # a row that came late shares nothing
    states = torch.cat([states, cache.read({0: trees[0]})])
    assert torch.allclose(
        states, torch.stack([oracles.last_state(policy.model, t.prefix) for t in trees.values()]), atol=1e-4
    )
