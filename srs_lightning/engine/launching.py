"""Running a decoding step on a device: eagerly, compiled as one graph, or replayed as a CUDA graph.

A step is a `functools.partial`, whose arguments may hold further partials and tuples. The NumPy arrays and tensors
among them are its inputs: they change from call to call, and the step's functions get them as tensors on the device.
Every other argument, such as a model or its KV cache, is used where it is.
"""

import weakref
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, is_dataclass, replace
from functools import cache, partial
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

_MOST_GRAPHS = 256

Later = Tensor | partial
"""A tensor, or the part of a step that will compute it."""


def later(function: Callable[..., Any], *arguments: Any) -> partial:
    """A part of a step. Unlike `partial`, it lets a type checker accept arrays where the function takes tensors."""
    return partial(function, *arguments)


def computed(value: Later) -> Tensor:
    return value if isinstance(value, Tensor) else value()


def input_device(model: Any) -> torch.device:
    """Where a transformers model takes its token ids, even if its layers are spread over several devices."""
    return model.get_input_embeddings().weight.device


def upload(values: ArrayLike | Tensor, device: torch.device) -> Tensor:
    """A copy that does not wait for the device. The source may be reused at once, since CUDA stages pageable memory."""
    tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    return tensor if tensor.device == device else tensor.to(device, non_blocking=device.type not in ("cpu", "mps"))


@dataclass(frozen=True)
class Launcher:
    """How steps run on one device.

    Attributes:
        pads: Whether each input repeats its last row up to one of a few sizes, the buckets, so that few shapes occur.
            The outputs then have such rows too.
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
        return max(-(-size // step) * step, 2 if self.compiles else 1)  # a size of 1 would need a graph of its own

    @torch.inference_mode()
    def run(self, step: partial) -> Any:
        """The step's result, which is a tensor or a tuple of them. The arrays of one dtype are uploaded in one copy."""
        leaves = list(_leaves(step))
        inputs = [self._padded(leaf) for leaf in leaves if isinstance(leaf, np.ndarray | Tensor)]
        arrays: dict[np.dtype, list[np.ndarray]] = defaultdict(list)
        for array in inputs:
            if isinstance(array, np.ndarray):
                arrays[array.dtype].append(array)
        buffers = [torch.from_numpy(np.concatenate(group, axis=None)) for group in arrays.values()]
        buffers += [tensor for tensor in inputs if isinstance(tensor, Tensor)]

        def call(uploaded: list[Tensor]) -> Any:
            on_device = _with_inputs(step, arrays, uploaded)
            return _call_compiled(on_device) if self.compiles else on_device()

        if not self.replays:
            return call([upload(buffer, self.device) for buffer in buffers])
        key = (self, *map(_graph_key, leaves), *((values.shape, values.dtype) for values in inputs))
        return _replay(key, call, buffers, self.device)

    def _padded(self, values: np.ndarray | Tensor) -> np.ndarray | Tensor:
        if not values.ndim or (size := self.bucket(len(values))) == len(values):
            return values
        if isinstance(values, Tensor):
            return torch.cat([values, values[-1].expand(size - len(values), *values.shape[1:])])
        return values.take(np.arange(size), axis=0, mode="clip")


def _with_inputs(step: partial, arrays: dict[np.dtype, list[np.ndarray]], uploaded: list[Tensor]) -> partial:
    """The step with its inputs taken from `uploaded`, which has a buffer for each dtype and then the step's tensors."""
    parts = {dtype: _split(buffer, arrays[dtype]) for dtype, buffer in zip(arrays, uploaded, strict=False)}
    tensors = iter(uploaded[len(arrays) :])

    def on_device(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray):
            return next(parts[leaf.dtype])
        return next(tensors) if isinstance(leaf, Tensor) else leaf

    return _map_leaves(on_device, step)


def _split(buffer: Tensor, arrays: list[np.ndarray]) -> Iterator[Tensor]:
    for part, array in zip(buffer.split_with_sizes([array.size for array in arrays]), arrays, strict=True):
        yield part if array.ndim == 1 else part.view(array.shape)


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, partial):
        value = (value.func, *value.args, *value.keywords.values())
    if isinstance(value, tuple):
        for part in value:
            yield from _leaves(part)
    else:
        yield value


def _map_leaves(change: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, partial):
        return partial(value.func, *_map_leaves(change, value.args), **value.keywords)
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(_map_leaves(change, part) for part in value)
    return change(value)


def _call_compiled(step: partial) -> Any:
    """The sizes that vary are marked as dynamic, so that one compilation serves every bucket."""
    for leaf in _leaves(step):
        if isinstance(leaf, Tensor) and leaf.ndim:  # floats have a row for each sequence, and a fixed width
            torch._dynamo.maybe_mark_dynamic(leaf, [0] if leaf.is_floating_point() else list(range(leaf.ndim)))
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
    return _map_leaves(torch.clone, step.outputs)  # the graphs share their memory, so the next replay overwrites it


@cache
def _capture_stream(device: torch.device) -> Any:
    return torch.get_device_module(device).Stream(device)


def _graph_key(leaf: Any) -> Any:
    """What a CUDA graph relies on in an argument, such as the addresses of weights. A key keeps no model alive."""
    if isinstance(leaf, np.ndarray | Tensor):
        return type(leaf)
    if hasattr(leaf, "blocks"):  # the allocator often gives the next batch's KV cache the same memory
        return tuple((block.data_ptr(), block.shape) for block in leaf.blocks)
    if isinstance(leaf, nn.Module):
        return weakref.ref(leaf), *(weight.data_ptr() for weight in (*leaf.parameters(), *leaf.buffers()))
    if isinstance(leaf, int | float | FunctionType | None) or is_dataclass(leaf):
        return leaf
    return weakref.WeakMethod(leaf) if isinstance(leaf, MethodType) else weakref.ref(leaf)
