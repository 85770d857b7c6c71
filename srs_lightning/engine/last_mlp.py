"""Cutting a model in two at its last MLP, which is all that Steer changes.

No attention follows that MLP. So a base and a steered model share their KV cache, and the rest of the model is a
function of one state for each token.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from srs_lightning.engine.prepacking import replacing_forwards
from srs_lightning.errors import SRSError, first_line

Forwards = Mapping[nn.Module, Callable]

_MIXES_TOKENS = re.compile("Attention|DeltaNet|Mixer|ShortConv|RecurrentBlock")


class LastMLP:
    """The end of a transformers model: its last layer without the attention, and the final norm.

    It runs the model's own code, with the attention's output replayed. A state is the residual stream before the MLP.
    Where a layer does more than add the attention's output to that, as Gemma's and Pythia's do, a state is the layer's
    input and the attention's output side by side.

    Args:
        decoder: The model without its head.
        tolerance: The relative error by which the two halves may differ from the whole model.

    Attributes:
        linears: The MLP's linear layers.
        is_sequential: Whether a state is the residual stream alone.
    """

    @torch.inference_mode(False)
    @torch.no_grad()
    def __init__(self, decoder: Any, tolerance: float) -> None:
        self._decoder = decoder
        try:
            self._find_parts()
            self.is_sequential = True
            if not self._error() < tolerance:
                self.is_sequential = False
                if not self._error() < tolerance:
                    raise ValueError("its last layer reads more than the token's own state")
        except Exception as error:  # an unseen architecture can fail in any way
            raise SRSError(
                f"Steer adapts a model's last MLP, and cannot adapt that of {decoder.config.model_type}: "
                f"{first_line(error)}. ARGS, CD and Best-of-N can steer it"
            ) from error

    def __call__(self, states: Tensor, forwards: Forwards | None = None) -> Tensor:
        """From states (tokens, state width) to last hidden states (tokens, width). `forwards` replace `linears`."""
        states = states[None].to(self._like)
        residual, attended = (states, torch.zeros_like(states)) if self.is_sequential else states.chunk(2, -1)
        replayed = (attended, *self._attention_extras) if self._attention_extras is not None else attended
        with replacing_forwards({**(forwards or {}), self._attention: lambda *_, **__: replayed}):
            hidden = _first(self._layer(residual, *self._arguments, **self._keywords))
        for module in self._after:
            hidden = module(hidden)
        return hidden[0]

    def skipped(self) -> AbstractContextManager[None]:
        """In this block, the decoder's `last_hidden_state` holds the states before the last MLP."""
        layer, attention, seen = self._layer.forward, self._attention.forward, {}

        def run_layer(residual: Tensor, *arguments: Any, **keywords: Any) -> Any:
            seen["residual"] = residual.clone()  # some layers add to it in place
            return layer(residual, *arguments, **keywords)

        def run_attention(*arguments: Any, **keywords: Any) -> Any:
            output = attention(*arguments, **keywords)
            seen["attended"] = _first(output).clone()
            return output

        def state(_: Tensor) -> Tensor:
            parts = seen["residual"].to(seen["attended"].device), seen["attended"]
            return parts[0] + parts[1] if self.is_sequential else torch.cat(parts, -1)

        forwards: dict[nn.Module, Callable] = dict.fromkeys(self._after, state)
        return replacing_forwards(forwards | {self._layer: run_layer, self._attention: run_attention})

    def _find_parts(self) -> None:
        """Trace a forward pass, since families name their modules in many ways."""
        lists = [part for part in self._decoder.modules() if isinstance(part, nn.ModuleList)]
        count = self._decoder.config.get_text_config().num_hidden_layers
        stacks = [(part[-1], parent) for part in lists if len(part) == count for parent in self._parents(part)]
        calls: dict[nn.Module, tuple[tuple, dict, Any]] = {}

        def record(module: nn.Module, arguments: tuple, keywords: dict, output: Any) -> None:
            calls.pop(module, None)  # so that they stand in the order of their last calls
            calls[module] = arguments, keywords, output

        with ExitStack() as hooks:
            for layer, parent in stacks:
                for module in (layer, *layer.children(), *parent.children()):
                    hooks.enter_context(module.register_forward_hook(record, with_kwargs=True))
            self._run(0)
        self._layer = next(layer for layer, _ in stacks if layer in calls)  # a vision tower does not run
        self._after = list(calls)[list(calls).index(self._layer) + 1 :]  # such as the final norm
        mixers = [part for part in self._layer.children() if _MIXES_TOKENS.search(type(part).__name__)]
        others = {name: part for name, part in self._layer.named_children() if part not in mixers}
        weights = [named for name, part in others.items() for named in part.named_parameters(name)]
        if any("expert" in name or weight.ndim > 2 for name, weight in weights):
            raise ValueError("it is a mixture of experts")
        self.linears = [linear for part in others.values() for linear in _linears(part)]
        if not mixers or not self.linears:
            raise ValueError("its last layer is not an attention and an MLP")
        self._attention = next(part for part in mixers if part in calls)
        attended = calls[self._attention][2]
        self._attention_extras = attended[1:] if isinstance(attended, tuple) else None
        (_, *self._arguments), self._keywords, _ = calls[self._layer]
        self._like = _first(attended).new_empty(0)

    def _parents(self, module: nn.Module) -> list[nn.Module]:
        return [part for part in self._decoder.modules() if module in part.children()]

    def _error(self) -> float:
        """The relative difference between the two halves and the whole model."""
        whole = self._run(1).float()
        with self.skipped():
            states = self._run(1)
        return ((self(states).to(whole) - whole).norm() / whole.norm()).item()

    def _run(self, seed: int) -> Tensor:
        embeddings = self._decoder.get_input_embeddings().weight
        tokens = torch.randint(len(embeddings), (1, 5 + seed), generator=torch.Generator().manual_seed(seed))
        return self._decoder(input_ids=tokens.to(embeddings.device), use_cache=False).last_hidden_state[0]


def features_of(linear: Any) -> tuple[int, int]:
    """A linear layer's numbers of inputs and outputs. GPT-2's Conv1D has other names for them."""
    return (linear.nx, linear.nf) if isinstance(linear, Conv1D) else (linear.in_features, linear.out_features)


def _linears(module: nn.Module) -> Iterator[nn.Module]:
    """The outermost ones, so that a layer which PEFT has wrapped counts once."""
    if isinstance(module, Conv1D) or hasattr(module, "out_features"):
        yield module
    else:
        for child in module.children():
            yield from _linears(child)


def _first(output: Any) -> Tensor:
    return output[0] if isinstance(output, tuple) else output
