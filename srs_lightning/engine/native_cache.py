"""One interface to transformers' native caches: `Cache` objects, lists of tensors, and states kept on modules."""

import inspect
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from transformers import DynamicCache

_ARGUMENTS = ("cache", "past_key_values", "cache_params", "state")
_ON_MODULES = ("conv1d_state", "recurrent_states")  # RecurrentGemma's


@dataclass
class State:
    """A batch's native cache, and in `loose` any recurrent states that the model keeps as module attributes."""

    cache: Any
    loose: list[Tensor]

    def select(self, places: Tensor) -> None:
        """Reorder the batch, as `reorder_cache` does for beam search. An index may repeat."""
        self.loose = [tensor[places.to(tensor.device)] for tensor in self.loose]
        if isinstance(self.cache, list):
            self.cache = [tensor[places.to(tensor.device)] for tensor in self.cache]
        else:
            self.cache.reorder_cache(places)


class Stepper:
    """Runs a headless transformers model on a State, whatever its forward calls the cache argument.

    Attributes:
        takes: The parameters of that forward.
    """

    def __init__(self, decoder: torch.nn.Module) -> None:
        self._decoder, self.takes = decoder, inspect.signature(decoder.forward).parameters
        self._argument = next((name for name in _ARGUMENTS if name in self.takes), "past_key_values")
        self._holders = [(part, name) for part in decoder.modules() for name in _ON_MODULES if name in vars(part)]

    def __call__(self, inputs: dict[str, Tensor], state: State | None) -> tuple[Tensor, State]:
        """The last hidden states, and the state after them. The given state may be modified in place."""
        cache = state.cache if state else DynamicCache(config=self._decoder.config) if self._holders else None
        for index, holder in enumerate(self._holders):
            setattr(*holder, state.loose[index] if state else None)
        output = self._decoder(**inputs, **{self._argument: cache}, use_cache=True)
        loose = [getattr(*holder) for holder in self._holders]
        return output.last_hidden_state, State(cache if self._holders else output[self._argument], loose)
