"""Weight prepacking for linear layers on a CPU.

The default matmul reorders its weights into a blocked layout on every call, which takes most of a decoding step's
time. Prepacking does that once. It costs a second copy of the weights, so only small models get it.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from transformers.activations import NewGELUActivation
from transformers.pytorch_utils import Conv1D

from srs_lightning.engine.cpu.matmul import Matmul, can_multiply

_MAX_BYTES = 4 << 30
_FEWEST_WEIGHTS = 1 << 14  # below this, a packed call costs more than it saves


class Prepacked:
    """Linear layers that read the same input, fused into one prepacked matrix. Their outputs are concatenated."""

    def __init__(self, *layers: Any) -> None:
        weights = [layer.weight.detach().T if type(layer) is Conv1D else layer.weight.detach() for layer in layers]
        weight, bias = torch.cat(weights) if len(weights) > 1 else weights[0], None
        if any(layer.bias is not None for layer in layers):
            biases = [weight.new_zeros(len(layer.weight)) if layer.bias is None else layer.bias for layer in layers]
            bias = torch.cat(biases).detach()
        self._dtype, self._weights = weight.dtype, weights
        self.multiply = Matmul(weight, bias) if can_multiply(weight) else _through_onednn(weight, bias)
        # Once glibc has freed a block this large, it keeps smaller ones for reuse. Until then it hands each
        # layer's activations back to the system, and the next layer faults them in again.
        torch.empty(31 << 20, dtype=torch.uint8)

    def __call__(self, inputs: Tensor) -> Tensor:
        inputs = inputs if inputs.dtype == self._dtype else inputs.to(self._dtype)
        if inputs.requires_grad:
            return _FrozenLinear.apply(inputs, self.multiply, self._weights)
        return self.multiply(inputs)


class _FrozenLinear(torch.autograd.Function):
    """Passes a gradient back to the inputs of a packed matmul, which autograd cannot see into."""

    @staticmethod
    def forward(context: Any, inputs: Tensor, multiply: Callable[[Tensor], Tensor], weights: list[Tensor]) -> Tensor:
        context.weights = weights
        return multiply(inputs)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        weight = torch.cat(context.weights) if len(context.weights) > 1 else context.weights[0]
        return Prepacked(SimpleNamespace(weight=weight.T, bias=None))(gradient), None, None


def _through_onednn(weight: Tensor, bias: Tensor | None) -> Callable[[Tensor], Tensor]:
    packed = torch.ops.mkldnn._reorder_linear_weight(weight.contiguous(), 256)
    multiply = torch.ops.mkldnn._linear_pointwise.default
    return lambda inputs: multiply(inputs, packed, bias, "none", [], "")


@contextmanager
def replacing_forwards(forwards: dict[nn.Module, Callable]) -> Iterator[None]:
    """In this block each module runs the given function, between its usual hooks."""
    before = {module: vars(module).get("forward") for module in forwards}
    for module, forward in forwards.items():
        vars(module)["forward"] = forward
    try:
        yield
    finally:
        for module, earlier in before.items():
            if earlier is None:
                del vars(module)["forward"]
            else:
                vars(module)["forward"] = earlier


class PrepackedLinears:
    """Packed copies of a frozen module's linear layers. The module is left as it is outside `in_use`."""

    def __init__(self, module: nn.Module | None = None) -> None:
        layers = [] if module is None else worth_packing(module)
        self.forwards: dict[nn.Module, Callable] = {layer: Prepacked(layer) for layer in layers}
        for part in module.modules() if module is not None and layers else ():
            if type(part) is NewGELUActivation and "forward" not in vars(part):  # GPT-2's takes eight operations
                self.forwards[part] = partial(nn.functional.gelu, approximate="tanh")

    def in_use(self) -> AbstractContextManager[None]:
        return replacing_forwards(self.forwards)


UNPACKED = PrepackedLinears()


def worth_packing(module: nn.Module) -> list[Any]:
    """The linear layers that gain from packing, or none if their copies would take too much memory."""
    layers: list[Any] = [
        layer
        for layer in module.modules()
        if type(layer) in (nn.Linear, Conv1D)  # GPT-2's linear layer, whose weight is transposed
        and "forward" not in vars(layer)  # accelerate's hooks live there
        and type(layer.weight) is nn.Parameter  # some quantisers subclass the weight
        and layer.weight.numel() >= _FEWEST_WEIGHTS
        and has_fast_matmul(layer.weight)
    ]
    return layers if sum(layer.weight.nbytes for layer in layers) <= _MAX_BYTES else []


def has_fast_matmul(like: Tensor) -> bool:
    """Whether oneDNN has kernels for this tensor's device and dtype."""
    return like.is_cpu and _has_kernels(like.dtype)


@cache
def _has_kernels(dtype: torch.dtype) -> bool:
    if not (torch.backends.mkldnn.is_available() and torch.backends.cpu.get_cpu_capability().startswith("AVX")):
        return False
    return dtype == torch.float32 or (dtype == torch.bfloat16 and torch.ops.mkldnn._is_mkldnn_bf16_supported())


def module_version(module: nn.Module) -> list[Any]:
    """A cheap signature that changes when the module is trained, merged, moved or wrapped, and so needs repacking."""
    marks: list[Any] = []
    for part in module.modules():
        marks += [id(part), type(part), id(vars(part).get("forward"))]
        for weight in part._parameters.values():
            if weight is not None:
                marks += [id(weight), weight.device, weight.dtype, weight.is_inference() or weight._version]
                if type(weight) is nn.Parameter:  # a CUDA graph holds its address
                    marks.append(weight.data_ptr())
                if weight.is_cpu and type(weight) is nn.Parameter and weight.is_floating_point():
                    # A write through `.data`, as when PEFT merges an adapter, leaves the version as it was.
                    marks.append(str(weight.detach().reshape(-1)[-8:].tolist()))  # as text, NaN equals itself
    return marks
