"""Running a decoding step on a device: eagerly, compiled as one graph, or replayed as a CUDA graph.

A step is a `functools.partial` whose arguments, at any depth of partials and tuples, are of two kinds. Arrays and
tensors are its inputs, which change from call to call. All else, such as a model or its KV cache, is used in place.
"""

import weakref
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, is_dataclass, replace
from functools import cache, partial
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from srs_lightning.engine.transfers import joined, upload

_MOST_GRAPHS = 256

Later = Tensor | partial
"""A tensor, or the part of a step that will compute it."""


def later(function: Callable[..., Any], *arguments: Any) -> partial:
    """A part of a step. Its function will get the NumPy arrays among `arguments` as tensors on the device."""
    return partial(function, *arguments)


def now(value: Later) -> Tensor:
    return value if isinstance(value, Tensor) else value()


@dataclass(frozen=True)
class Launcher:
    """How steps run on one device.

    Attributes:
        pads: Whether each input is padded to a bucket by repeating its last row, so that few shapes occur. The
            outputs then have such rows too.
        compiles: Whether a step runs through `torch.compile`, as one graph for all buckets.
        replays: Whether a step is captured as a CUDA graph for each bucket, and replayed.
    """

    device: torch.device
    pads: bool = False
    compiles: bool = False
    replays: bool = False

    @property
    def is_graph(self) -> bool:
        """Whether a step must be tensor code alone, with no branch on a tensor's values."""
        return self.compiles or self.replays

    def eager(self) -> "Launcher":
        return replace(self, compiles=False, replays=False)

    def bucket(self, size: int, parts: int = 16) -> int:
        """The size after padding: the next power of two, or above 64 the next multiple of max(64, power / parts)."""
        if not self.pads:
            return size
        power = 1 << (size - 1).bit_length()
        step = min(power, max(64, power // parts))
        return max(-(-size // step) * step, 2 if self.compiles else 1)  # a size of 1 would be compiled apart

    @torch.inference_mode()
    def run(self, step: partial) -> Any:
        """The step's result, which is a tensor or a tuple of them. The inputs of one dtype are uploaded in one copy."""
        leaves = list(_leaves(step))
        inputs = [self._padded(leaf) for leaf in leaves if isinstance(leaf, np.ndarray | Tensor)]
        buffers, split = joined(inputs)

        def call(on_device: list[Tensor]) -> Any:
            coming = iter(split(on_device))
            ready = _mapped(lambda leaf: next(coming) if isinstance(leaf, np.ndarray | Tensor) else leaf, step)
            return _call_compiled(ready) if self.compiles else ready()

        if not self.replays:
            return call([upload(buffer, self.device) for buffer in buffers])
        key = (self, *map(_key, leaves), *((each.shape, each.dtype) for each in inputs))
        return _replay(key, call, buffers, self.device)

    def _padded(self, values: np.ndarray | Tensor) -> np.ndarray | Tensor:
        if not values.ndim or (size := self.bucket(len(values))) == len(values):
            return values
        if isinstance(values, Tensor):
            return torch.cat([values, values[-1].expand(size - len(values), *values.shape[1:])])
        return values.take(np.arange(size), axis=0, mode="clip")


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, partial):
        value = (value.func, *value.args, *value.keywords.values())
    if isinstance(value, tuple):
        for part in value:
            yield from _leaves(part)
    else:
        yield value


def _mapped(change: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, partial):
        return partial(value.func, *_mapped(change, value.args), **value.keywords)
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(_mapped(change, part) for part in value)
    return change(value)


def _call_compiled(step: partial) -> Any:
    """The sizes that vary are marked as dynamic, since compiling a large model for each bucket would take hours."""
    for leaf in _leaves(step):
        if isinstance(leaf, Tensor) and leaf.ndim:  # floats have a row for each sequence, and a fixed width
            torch._dynamo.maybe_mark_dynamic(leaf, [0] if leaf.is_floating_point() else list(range(leaf.ndim)))
        for block in getattr(leaf, "blocks", ()):  # a KV cache's rows and slots
            torch._dynamo.maybe_mark_dynamic(block, [1, 3])
    with torch._dynamo.config.patch(recompile_limit=_MOST_GRAPHS):  # all kinds of step count against one function
        return _compiled()(step)


@cache
def _compiled() -> Callable[[partial], Any]:
    return torch.compile(lambda step: step(), fullgraph=True, dynamic=False)


class _Captured(NamedTuple):
    graph: Any
    inputs: list[Tensor]
    outputs: Any


captured: dict[torch.device, dict[Hashable, _Captured | None]] = {}
"""Each device's CUDA graphs, the oldest first. None stands for a step that has run once."""


def _replay(key: Hashable, call: Callable[[list[Tensor]], Any], buffers: list[Tensor], device: torch.device) -> Any:
    """A step's first run is eager, which lets libraries choose their kernels. Its second is captured."""
    graphs, cuda = captured.setdefault(device, {}), torch.get_device_module(device)
    if key not in graphs:
        if len(graphs) == _MOST_GRAPHS:
            del graphs[next(iter(graphs))]
        graphs[key] = None
        return call([upload(buffer, device) for buffer in buffers])
    with cuda.device(device):
        if (step := graphs[key]) is None:
            inputs, graph = [upload(buffer, device).clone() for buffer in buffers], cuda.CUDAGraph()
            pool = next((other.graph.pool() for other in graphs.values() if other), None)
            # NCCL's watchdog thread calls CUDA too, which by default would spoil the capture.
            capturing = cuda.graph(graph, pool, _capture_stream(device), capture_error_mode="thread_local")
            # A capture makes state for CUDA's generator, which other code's captures update outside inference mode.
            with torch.inference_mode(False), capturing, torch.inference_mode():
                outputs = call(inputs)
            step = graphs[key] = _Captured(graph, inputs, outputs)
        for target, buffer in zip(step.inputs, buffers, strict=True):
            target.copy_(buffer, non_blocking=True)
        step.graph.replay()
    return _mapped(torch.clone, step.outputs)  # the graphs share their memory, so the next replay overwrites it


@cache
def _capture_stream(device: torch.device) -> Any:
    return torch.get_device_module(device).Stream(device)


def _key(leaf: Any) -> Any:
    """A CUDA graph holds the addresses of what its step used in place. Its key must not keep a model alive."""
    if isinstance(leaf, np.ndarray | Tensor):
        return type(leaf)
    if hasattr(leaf, "blocks"):  # the allocator often gives the next batch's KV cache the same memory
        return tuple((block.data_ptr(), block.shape) for block in leaf.blocks)
    if isinstance(leaf, nn.Module):
        return weakref.ref(leaf), *(each.data_ptr() for each in (*leaf.parameters(), *leaf.buffers()))
    if isinstance(leaf, int | float | FunctionType | None) or is_dataclass(leaf):
        return leaf
    return weakref.WeakMethod(leaf) if isinstance(leaf, MethodType) else weakref.ref(leaf)
