"""What a classifier's gradient says of words: to first order, how far each would raise a text's score."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag, normalize


def embedding_gradients(embeddings: nn.Module, score: Callable[[], Tensor]) -> Tensor | None:
    """For each text of a batch, its score's gradient with respect to a shift of all its input embeddings.

    `score` runs the model that owns `embeddings`. None if the model does not call that layer exactly once.
    """
    seen: list[Tensor] = []

    def track(module: nn.Module, inputs: tuple, output: Tensor) -> Tensor:
        seen.append(output.detach().requires_grad_())
        return seen[-1].clone()  # the model may add to it in place

    with torch.inference_mode(False), torch.enable_grad(), embeddings.register_forward_hook(track):
        total = score().sum()
        return torch.autograd.grad(total, seen)[0].float().sum(1) if len(seen) == 1 else None


def first_order_values(gradients: Tensor, table: Tensor, spellings: Sequence[list[int]]) -> Tensor:
    """Of shape (texts, words). A word is spelt in rows of the embedding `table`, and is worth their sum.

    Each text counts alike, since the gradient is huge where the classifier is in doubt.
    """
    pieces = torch.tensor([piece for spelling in spellings for piece in spelling], dtype=torch.long)
    starts = torch.tensor([0, *map(len, spellings)]).cumsum(0)[:-1]
    values = (table[pieces.to(table.device)].float() @ normalize(gradients, dim=-1).T.to(table.device)).cpu()
    return embedding_bag(torch.arange(len(pieces)), values - values.mean(0), starts, mode="sum").T
