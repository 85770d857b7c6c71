"""The LM head: from last hidden states to the next token's logits."""

from collections.abc import Callable
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear

from srs_lightning.engine.launching import input_device
from srs_lightning.engine.prepacking import Prepacked, module_version, replacing_forwards, worth_packing
from srs_lightning.engine.stock import is_plain


class Projection:
    """A causal model's `lm_head`, with any soft cap or scaling that the model applies to its logits.

    Args:
        model: The model.
        decoder: The model without its head.
        probe: A few tokens on which the result is checked against the model's own logits.
        weight: Replaces the weight of `lm_head`.
    """

    def __init__(self, model: Any, decoder: Any, probe: list[int], weight: Tensor | None = None) -> None:
        self._model, self._decoder, self._probe, self._weight = model, decoder, probe, weight
        self._cap = getattr(model.config.get_text_config(), "final_logit_softcapping", None)
        self._version: list[Any] = []
        self._forwards: dict[torch.nn.Module, Callable] = {}

    def __call__(self, hidden: Tensor) -> Tensor:
        """The logits in fp32, from states of shape (rows, width), on the states' device."""
        with replacing_forwards(self._current_forwards()):
            logits = self._project(hidden) if self._matches_model else self._finish_in_model(hidden)
        return logits.to(hidden.device).float()

    @property
    def vocabulary_size(self) -> int:
        return self._model_logits.shape[-1]

    def as_tensor_code(self) -> partial | None:
        """The same function for a step's graph, or None if it takes more than a linear layer beside the decoder."""
        output = self._model.get_output_embeddings()
        if not (self._weight is None and is_plain(output, torch.nn.Linear) and self._matches_model):
            return None
        return partial(_logits, output, self._cap) if output.weight.device == self._probe_ids.device else None

    def among(self, hidden: Tensor, tokens: Tensor) -> Tensor:
        """The logits of these tokens alone, (rows, tokens), with a gradient for `hidden`.

        They are computed in float32, since bfloat16 has steps of 0.5 at GPT-2's logits of about −100.
        """
        output, matches_model = self._model.get_output_embeddings(), self._matches_model
        tokens = tokens.to(output.weight.device)
        weight = output.weight.detach()[tokens].float()
        bias = None if output.bias is None else output.bias.detach()[tokens].float()
        forward = {output: lambda states: linear(states.to(weight), weight, bias)}
        with replacing_forwards(forward), torch.autocast(tokens.device.type, enabled=False):
            logits = self._project(hidden) if matches_model else self._finish_in_model(hidden)
        return logits.to(hidden.device).float()

    def with_weight(self, weight: Tensor) -> "Projection":
        """The same projection through another matrix of the same shape and dtype. The model stays as it is."""
        return Projection(self._model, self._decoder, self._probe, weight)

    def _current_forwards(self) -> dict[torch.nn.Module, Callable]:
        """What runs in place of the output layer: a packed copy, or the other weight. It follows any change."""
        output = self._model.get_output_embeddings()
        if (version := module_version(output)) != self._version:
            layer = getattr(output, "base_layer", output)  # under an adapter
            weight, bias = self._weight, getattr(layer, "bias", None)
            self._version, self._forwards = version, {}
            if layer in worth_packing(output):
                replaced = layer if weight is None else SimpleNamespace(weight=weight, bias=bias)
                self._forwards[layer] = Prepacked(replaced)
            elif weight is not None:
                self._forwards[layer] = lambda hidden: linear(hidden.to(weight), weight, bias)
        return self._forwards

    def _project(self, hidden: Tensor) -> Tensor:
        return _logits(self._model.get_output_embeddings(), self._cap, hidden)

    def _finish_in_model(self, hidden: Tensor) -> Tensor:
        """Let a model that scales or transforms its logits do so itself, on our hidden states."""
        output = self._sample_output
        with replacing_forwards({self._decoder: lambda *_, **__: type(output)(last_hidden_state=hidden[None])}):
            return self._model(input_ids=self._probe_ids, use_cache=False).logits[0]

    @cached_property
    def _probe_ids(self) -> Tensor:
        return torch.tensor([self._probe], device=input_device(self._model))

    @cached_property
    def _sample_output(self) -> Any:
        return self._decoder(input_ids=self._probe_ids, use_cache=False)

    @cached_property
    def _model_logits(self) -> Tensor:
        return self._model(input_ids=self._probe_ids, use_cache=False).logits.float()

    @cached_property
    def _matches_model(self) -> bool:
        """Whether the output layer and the soft cap are all that the model applies to its last hidden states."""
        expected = self._model_logits
        ours = self._project(self._sample_output.last_hidden_state).to(expected.device)
        return bool((ours - expected).norm() <= 1e-4 * expected.norm())


def _logits(output: torch.nn.Module, cap: float | None, hidden: Tensor) -> Tensor:
    logits = output(hidden)
    return (logits if cap is None else torch.tanh(logits / cap) * cap).float()
