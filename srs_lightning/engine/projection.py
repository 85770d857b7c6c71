"""From last hidden states to the next token's logits."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from srs_lightning.engine.packing import PackedLinears


class Projection:
    """A causal model's output layer, and whatever the model does to the logits after it.

    Args:
        model: The model.
        decoder: The model without its head.
        probe: A few tokens to try it on.
    """

    def __init__(self, model: Any, decoder: Any, probe: list[int]) -> None:
        self._model, self._decoder = model, decoder
        self._probe = torch.tensor([probe], device=model.get_input_embeddings().weight.device)
        self._packed = PackedLinears(model.get_output_embeddings())

    def __call__(self, hidden: Tensor) -> Tensor:
        """The logits in fp32, from states of shape (rows, width)."""
        return (self._project(hidden) if self._is_whole else self._finish_in_model(hidden)).float()

    def _project(self, hidden: Tensor) -> Tensor:
        with self._packed.in_use():
            logits = self._model.get_output_embeddings()(hidden)
        cap = getattr(self._model.config.get_text_config(), "final_logit_softcapping", None)
        return logits if cap is None else torch.tanh(logits / cap) * cap

    def _finish_in_model(self, hidden: Tensor) -> Tensor:
        """Let a model that scales or transforms its logits do so itself, on our hidden states."""

        def substitute(module: torch.nn.Module, inputs: Any, output: Any) -> Any:
            output.last_hidden_state = hidden[None]
            return output

        with self._decoder.register_forward_hook(substitute):
            return self._model(input_ids=self._probe[:, :1], use_cache=False).logits[0]

    @cached_property
    def _is_whole(self) -> bool:
        hidden = self._decoder(input_ids=self._probe, use_cache=False).last_hidden_state
        own = self._model(input_ids=self._probe, use_cache=False).logits.float()
        return bool((self._project(hidden).float() - own).norm() <= 1e-4 * own.norm())
