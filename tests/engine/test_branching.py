import random

import oracles
import pytest
import torch

from srs_lightning import Policy
from srs_lightning.engine import branching
from srs_lightning.engine.tree import Tree


def next_tree(tree, rng):
    """One of the things that callers do to a row, or something that none of them does."""

    def some(most):
        return [rng.randrange(4, 9) for _ in range(rng.randint(0, most))]

    kind = rng.choice(["grow", "grow", "follow", "follow", "cut", "same"])
    if kind == "grow":
        keys = rng.sample(sorted(tree.branches), rng.randint(1, len(tree.branches)))
        return Tree(tree.stem, {key: tree.branches[key] + some(2) + [5] for key in keys})
    if kind == "same":
        return tree
    followed = tree.stem + rng.choice(list(tree.branches.values()))[: rng.randint(0, 3)] + some(1)
    stem = followed if kind == "follow" else [*tree.stem[: rng.randrange(len(tree.stem))], 4, *some(9)]
    return Tree(stem, {key: some(3) for key in range(rng.randint(1, 4))})


@pytest.mark.parametrize("architecture", ["gemma2", "gpt2"])
@pytest.mark.parametrize("tokens_a_pass", [5, 1024])
def test_any_run_of_trees_matches_recomputation(tiny, monkeypatch, architecture, tokens_a_pass):
    monkeypatch.setattr(branching, "_ROW_TOKENS_A_PASS", tokens_a_pass - 2)
    monkeypatch.setitem(branching._TOKENS_A_PASS, "cpu", tokens_a_pass)
    policy, rng = Policy(tiny.policy(architecture)), random.Random(0)
    cache = policy.backbone.reader(rows=6, reserve=0)
    trees = {row: Tree([4] * (1 + 3 * row), {0: []}) for row in range(6)}
    for step in range(40):
        if step % 10 == 9:
            del trees[rng.choice(sorted(trees))]
            cache.keep(trees)
        asked = {row: next_tree(trees[row], rng) for row in rng.sample(sorted(trees), rng.randint(1, len(trees)))}
        trees |= asked
        expected = [oracles.last_state(policy.model, t.stem + b) for t in asked.values() for b in t.branches.values()]
        assert torch.allclose(cache.read(asked), torch.stack(expected), atol=1e-4)


def test_each_token_runs_once_and_the_cache_does_not_grow_with_the_branches(tiny):
    policy, fed = Policy(tiny.policy()), []
    policy.model.get_input_embeddings().register_forward_hook(lambda module, ids, out: fed.append(ids[0].numel()))
    cache, stem = policy.backbone.reader(rows=1, reserve=5), [7] * 100
    for step in range(5):
        cache.read({0: Tree(stem + [10 + earlier for earlier in range(step)], {key: [10 + key] for key in range(10)})})
    assert fed == [110, 10, 10, 10, 10]
    assert cache.store.layers[0][0].shape == (1, 2, 128, 8)
