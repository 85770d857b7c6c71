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
class NativeCache:
    """A batch's cache, and any recurrent states that the model keeps as attributes of its modules."""

    cache: Any
    module_states: list[Tensor]

    def select(self, places: Tensor) -> None:
        """Reorder the batch, as `reorder_cache` does for beam search. An index may repeat."""
        self.module_states = [tensor[places.to(tensor.device)] for tensor in self.module_states]
        if isinstance(self.cache, list):
            self.cache = [tensor[places.to(tensor.device)] for tensor in self.cache]
        else:
            self.cache.reorder_cache(places)


class NativeForward:
    """Runs a headless transformers model on a NativeCache, whatever its forward calls the cache argument.

    Attributes:
        parameters: The parameters of that forward, by name.
    """

    def __init__(self, decoder: torch.nn.Module) -> None:
        self._decoder, self.parameters = decoder, inspect.signature(decoder.forward).parameters
        self._argument = next((name for name in _ARGUMENTS if name in self.parameters), "past_key_values")
        self._holders = [(part, name) for part in decoder.modules() for name in _ON_MODULES if name in vars(part)]

    def __call__(self, inputs: dict[str, Tensor], state: NativeCache | None) -> tuple[Tensor, NativeCache]:
        """The last hidden states, and the state after them. The given state may be modified in place."""
        cache = state.cache if state else None
        if cache is None and self._holders:  # such a model returns no cache, but fills one that it is given
            cache = DynamicCache(config=self._decoder.config)
        for index, holder in enumerate(self._holders):
            setattr(*holder, state.module_states[index] if state else None)
        output = self._decoder(**inputs, **{self._argument: cache}, use_cache=True)
        module_states = [getattr(*holder) for holder in self._holders]
        cache = cache if self._holders else output[self._argument]
        return output.last_hidden_state, NativeCache(cache, module_states)
