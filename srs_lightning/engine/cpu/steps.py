"""ctypes bindings for decoder.c, whose structures these mirror: the steps of a forward pass, and running them."""

from collections.abc import Sequence
from ctypes import Structure, addressof, byref, c_float, c_int64, c_void_p, cast
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from srs_lightning.engine.cpu.attention import Heads
from srs_lightning.engine.cpu.matmul import Matmul
from srs_lightning.engine.prepacking import Prepacked


class Pass(Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("layout", "residual", "cache", "wanted", "spare")),
        *((name, c_int64) for name in ("tokens", "wanted_count", "width", "threads")),
    )


class _Call(Structure):
    _fields_ = (("kernel", c_void_p), ("settings", c_void_p))


class _Linear(Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("matmul", "weights", "bias")),
        *((name, c_int64) for name in ("inputs", "outputs")),
    )


class _Norm(Structure):
    _fields_ = (("gain", c_void_p), ("bias", c_void_p), ("epsilon", c_float))


@dataclass(eq=False)
class Step:
    """A kernel's name and settings, the width of its output, and whatever the settings point into."""

    kernel: str
    settings: Any
    width: int
    memory: Any = None


def linear(*layers: Any) -> Step | Prepacked:
    """The layers' concatenated outputs. Where oneDNN is the faster, this is no step, and Python must call it."""
    packed = Prepacked(*layers)
    if not isinstance(matmul := packed.multiply, Matmul):
        return packed
    return Step("linear", settings := _Linear(*matmul.fields), settings.outputs, matmul)


def add_and_norm(gain: Tensor, bias: Tensor | None, epsilon: float) -> Step:
    memory = _in_float32([gain] if bias is None else [gain, bias])
    return Step("add_and_norm", _Norm(*map(Tensor.data_ptr, memory), epsilon=epsilon), len(gain), memory)


def attention(heads: Heads, head_dim: int, query_and_key_gains: Sequence[Tensor] = ()) -> Step:
    if memory := _in_float32(query_and_key_gains):
        heads.query_gain, heads.key_gain = map(Tensor.data_ptr, memory)
    return Step("attention", heads, heads.heads * head_dim, memory)


def by_width(kernel: str, width: int) -> Step:
    """One of the steps whose only setting is the width of their output."""
    return Step(kernel, c_int64(width), width)


def _in_float32(weights: Sequence[Tensor]) -> list[Tensor]:
    return [weight.detach().float().contiguous() for weight in weights]


class Sequential:
    """Steps that one call of C runs."""

    def __init__(self, library: Any, steps: list[Step]) -> None:
        self._run, self._steps, self._widest = library.run, steps, max(step.width for step in steps)
        self._table = (_Call * len(steps))(
            *(_Call(cast(getattr(library, step.kernel), c_void_p), addressof(step.settings)) for step in steps)
        )

    def __call__(self, inputs: Tensor, state: Pass) -> Tensor:
        buffers = inputs.new_empty(2, max(state.tokens, state.wanted_count) * self._widest)
        addresses = (c_void_p(tensor.data_ptr()) for tensor in (inputs, *buffers))
        self._run(self._table, len(self._steps), byref(state), *addresses)
        width = self._steps[-1].width
        return buffers[(len(self._steps) - 1) % 2, : state.tokens * width].view(-1, width)
