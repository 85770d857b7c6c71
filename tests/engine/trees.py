"""Random runs of trees, for holding any runner against recomputation."""

import random

import oracles
import torch

from srs_lightning.engine.launching import Launcher
from srs_lightning.engine.tree import Tree, extended


def next_tree(tree, rng):
    """One of the things that callers do to a row, or something that none of them does."""

    def some(most):
        return [rng.randrange(4, 9) for _ in range(rng.randint(0, most))]

    kind = rng.choice(["grow", "grow", "follow", "follow", "cut", "same"])
    if kind == "grow":
        keys = rng.sample(sorted(tree.branches), rng.randint(1, len(tree.branches)))
        return Tree(tree.prefix, {key: tree.branches[key] + some(2) + [5] for key in keys})
    if kind == "same":
        return tree
    followed = tree.prefix + rng.choice(list(tree.branches.values()))[: rng.randint(0, 3)] + some(1)
    prefix = followed if kind == "follow" else [*tree.prefix[: rng.randrange(len(tree.prefix))], 4, *some(9)]
    return Tree(prefix, {key: some(3) for key in range(rng.randint(1, 4))})


@torch.no_grad()
def require_exact(model, runner, rows=6, steps=40):
    rng = random.Random(0)
    trees = {row: Tree([4] * (1 + 3 * row), {0: []}) for row in range(rows)}
    for step in range(steps):
        if step % 10 == 9:
            del trees[rng.choice(sorted(trees))]
            runner.keep(trees)
        asked = {row: next_tree(trees[row], rng) for row in rng.sample(sorted(trees), rng.randint(1, len(trees)))}
        if step % 4 == 3:
            unseen = [rng.randrange(4, 9) for tree in asked.values() for _ in tree.branches]
            states = runner.advance(asked, Launcher(torch.device("cpu")))(torch.tensor(unseen))
            asked = extended(asked, unseen)
        else:
            states = runner.read(asked)
        trees |= asked
        expected = [oracles.last_state(model, tokens) for tree in asked.values() for tokens in tree.sequences()]
        assert torch.allclose(states, torch.stack(expected), atol=1e-4)
