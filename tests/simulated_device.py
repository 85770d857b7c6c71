"""Two simulated accelerators, `sim:0` and `sim:1`, whose tensors keep their numbers on the CPU.

They are as strict as CUDA about mixing devices, and they count what would cost a GPU time: waits for the device,
copies to it, operations and the shapes of attention. They have CUDA graphs too, which replay operations on the memory
that they were captured with. They say nothing of CUDA's kernels, rounding or memory.
`install` cannot be undone, so it belongs in a process of its own.
"""

import sys
from collections import Counter
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from srs_lightning.engine import stock

aten = torch.ops.aten

_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
_SHAPED_BY_VALUES = (aten.nonzero, aten.masked_select, aten._unique2, aten.unique_consecutive, aten.bincount)
_READING_A_VALUE = (aten._local_scalar_dense, aten.equal)
_libraries = []  # a registration ends when its library is collected


class Tally:
    """`waits` and `copies` are counted by the line of the package that caused them."""

    def __init__(self):
        self.reset()

    def reset(self):
        self.waits, self.copies, self.operations, self.attention_shapes = Counter(), Counter(), 0, set()
        self.captures = self.replays = 0


tally = Tally()


class Remote(torch.Tensor):
    """A tensor on a simulated device. `local` holds its numbers."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, local, device):
        layout = {"strides": local.stride(), "storage_offset": local.storage_offset(), "dtype": local.dtype}
        is_inference = local.is_inference()
        with nullcontext() if is_inference == torch.is_inference_mode_enabled() else torch.inference_mode(is_inference):
            self = cls._make_wrapper_subclass(cls, local.shape, device=_device(device.index or 0), **layout)
        self.local = local
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _execute(op, *args, **kwargs or {})

    def __tensor_flatten__(self):
        return ["local"], self.device

    @staticmethod
    def __tensor_unflatten__(parts, device, size, stride):
        return Remote(parts["local"], device)

    def __reduce_ex__(self, protocol):
        return self.cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        return self.clone()

    def __repr__(self):
        return f"{self.local} on {self.device}"

    def tolist(self):
        return self.cpu().tolist()

    def untyped_storage(self):  # by these two, tied weights are found
        return self.local.untyped_storage()

    def data_ptr(self):
        return self.local.data_ptr()


class SimulatedAccelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


class Graph:
    """As a CUDA graph: capturing computes nothing and may not involve the host, and a replay runs no Python of ours."""

    capturing = None

    def __init__(self):
        self.calls, self.overwritten = [], []

    def pool(self):
        return 0

    @contextmanager
    def capture(self, pool=None, stream=None, capture_error_mode=None):
        Graph.capturing = self
        try:
            yield
        finally:
            Graph.capturing = None
        tally.captures += 1
        with torch.inference_mode():
            for tensor, before in reversed(self.overwritten):
                tensor.copy_(before)

    def record(self, op, args, kwargs):
        if op._schema.is_mutable:
            self.overwritten.append((args[0], args[0].clone()))
        result = op(*args, **kwargs)
        if not op.is_view:
            self.calls.append((op, args, kwargs, result))
        return result

    def replay(self):
        tally.replays += 1
        for op, args, kwargs, result in self.calls:
            for old, new in zip(*map(_tensors, (result, op(*args, **kwargs))), strict=True):
                if old.data_ptr() != new.data_ptr():
                    old.copy_(new)


def install():
    _setup_privateuseone_for_python_backend("sim")
    torch.sim.get_amp_supported_dtype = lambda: [torch.bfloat16]
    torch.sim.CUDAGraph, torch.sim.graph = Graph, Graph.capture
    torch.sim.Stream = torch.sim.device = nullcontext
    everything, named = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    everything.fallback(_execute, "PrivateUse1")
    # These have kernels for all devices, which would allocate here and then resize.
    for op in (aten.arange.default, aten.arange.start, aten.arange.start_step, aten.eye.default):
        named.impl(op, lambda *args, op=op, **kwargs: _execute(op, *args, **kwargs), "PrivateUse1")
    named.impl("_copy_from", lambda source, target, lazily=False: _copy(target, source, lazily), "PrivateUse1")
    _libraries.extend([everything, named])
    stock._has_ordinary_weights = lambda module: True  # a Remote stands for a plain CUDA tensor
    torch.accelerator.empty_cache = lambda: None  # there is no allocator to ask
    torch.autograd.set_multithreading_enabled(False)  # and no stream for a backward thread


@cache
def _device(index):
    return torch.device("sim", index)


@cache
def _decomposes(op):
    return op.overloadpacket not in _READING_A_VALUE and op.has_kernel_for_dispatch_key("CompositeImplicitAutograd")


def _mapped(function, value):
    """An operator's tensors lie in lists and tuples at most, and pytree would take most of these tests' time."""
    if isinstance(value, torch.Tensor):
        return function(value)
    return type(value)([_mapped(function, each) for each in value]) if type(value) in (list, tuple) else value


def _tensors(result):
    return [result] if isinstance(result, torch.Tensor) else result


def _run(op, *args, **kwargs):
    return Graph.capturing.record(op, args, kwargs) if Graph.capturing else op(*args, **kwargs)


def _execute(op, *args, **kwargs):
    family = op.overloadpacket
    if family is aten.scaled_dot_product_attention:
        tally.attention_shapes.add((args[0].shape, args[1].shape))
    elif _decomposes(op):
        return op.decompose(*args, **kwargs)
    if family is aten.copy_:
        return _copy(*args, **kwargs)

    given = []

    def unwrapped(tensor):
        given.append(tensor)
        return tensor.local if isinstance(tensor, Remote) else tensor

    local_args, local_kwargs = _mapped(unwrapped, args), {key: _mapped(unwrapped, v) for key, v in kwargs.items()}
    devices = {tensor.device for tensor in given if isinstance(tensor, Remote) or tensor.ndim}
    if family in _INDEXING and isinstance(args[0], Remote):
        indices = [index for index in args[1] if index is not None]
        devices = {tensor.device for tensor in given if isinstance(tensor, Remote)}
        devices |= {values.device for values in args[2:3] if values.ndim}
        # CUDA accepts indices from the host, by a blocking copy, and must read a mask to size the result.
        for index in indices:
            if not isinstance(index, Remote) or index.dtype == torch.bool:
                _note(tally.waits)
    if len(devices) > 1:
        raise RuntimeError(f"Expected all tensors to be on the same device, but {op} got {sorted(map(str, devices))}")
    device = torch.device(kwargs.get("device") or devices.pop())
    if family in _SHAPED_BY_VALUES + _READING_A_VALUE or device.type == "cpu":
        _note(tally.waits)
    tally.operations += not op.is_view

    result = _run(op, *local_args, **local_kwargs | ({"device": torch.device("cpu")} if "device" in kwargs else {}))
    if device.type == "cpu":
        return result
    written = {id(tensor.local): tensor for tensor in given if isinstance(tensor, Remote) and op._schema.is_mutable}
    return _mapped(lambda local: written[id(local)] if id(local) in written else Remote(local, device), result)


def _copy(target, source, non_blocking=False):
    if not isinstance(source, Remote):
        _note(tally.copies)
    if not isinstance(target, Remote) or not (isinstance(source, Remote) or non_blocking):
        _note(tally.waits)  # a blocking copy in either direction synchronises CUDA's stream
    _run(aten.copy_.default, getattr(target, "local", target), getattr(source, "local", source))
    return target


def _note(counter):
    if Graph.capturing:
        raise RuntimeError("A graph cannot wait for the device, or copy from the host")
    frame = sys._getframe()
    while frame.f_back and not frame.f_globals["__name__"].startswith("srs_lightning"):
        frame = frame.f_back
    counter[f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}"] += 1
