"""Estimating from a classifier's gradient how far each word would raise a text's score."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag, normalize


def embedding_gradients(embeddings: nn.Module, score: Callable[[], Tensor]) -> Tensor | None:
    """For each text of a batch, its score's gradient in a shift of all its input embeddings: (texts, width).

    `score` runs the model that owns `embeddings`. None if the model does not call that layer exactly once.
    """
    embedded: list[Tensor] = []  # (texts, tokens, width), for each call

    def track(module: nn.Module, inputs: tuple, output: Tensor) -> Tensor:
        embedded.append(output.detach().requires_grad_())
        return embedded[-1].clone()  # the model may add to it in place

    with torch.inference_mode(False), torch.enable_grad(), embeddings.register_forward_hook(track):
        total = score().sum()
        return torch.autograd.grad(total, embedded)[0].float().sum(1) if len(embedded) == 1 else None


def first_order_values(gradients: Tensor, table: Tensor, spellings: Sequence[list[int]]) -> Tensor:
    """The value of each word to each text: (texts, words). It is the sum of the values of the word's tokens.

    Args:
        gradients: (texts, width). They are normalised, since a gradient is huge where the classifier is in doubt.
        table: The input embeddings: (vocabulary, width).
        spellings: The token ids of each word.
    """
    tokens = torch.tensor([token for spelling in spellings for token in spelling], dtype=torch.long)
    starts = torch.tensor([0, *map(len, spellings)]).cumsum(0)[:-1]  # (words,)
    directions = normalize(gradients, dim=-1).to(table.device)
    values = (table[tokens.to(table.device)].float() @ directions.T).cpu()  # (tokens, texts)
    return embedding_bag(torch.arange(len(tokens)), values - values.mean(0), starts, mode="sum").T
