"""A pretend CUDA device. Values are computed on the CPU, and their storages carry a tag.

It enforces CUDA's rules: no mixing with CPU tensors that have axes, no ``.numpy()`` without
``force``, and no CPU generator. It counts kernels, which are calls of the dispatcher that make no
view, and the host's waits. ``tests/conftest.py`` offers it as the fixture ``cuda``.
"""

import sys
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import ratorch

CUDA = torch.device("cuda", 0)
PACKAGE = str(Path(ratorch.__file__).parent)
PASSED_THROUGH = ("__set__", "_parse_to", "device", "_has_compatible_shallow_copy_type")
MAY_MIX = ("expand_as", "view_as", "copy_", "new_tensor")
WAITING = ("nonzero", "_local_scalar_dense", "_linalg_eigh", "_linalg_svd")
COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd


def tensors(values):
    return [value for value in tree_leaves(values) if isinstance(value, Tensor)]


def on_device(tensor):
    return not tensor.is_meta and getattr(tensor.untyped_storage(), "_gpu", False)


def tagged(values):
    for tensor in tensors(values):
        tensor.untyped_storage()._gpu = True
    return values


def caller():
    frame = sys._getframe(1)
    while frame and not frame.f_code.co_filename.startswith(PACKAGE):
        frame = frame.f_back
    return f"{frame.f_code.co_filename[len(PACKAGE) + 1 :]}:{frame.f_lineno}" if frame else "-"


class Device(TorchFunctionMode):
    """``decompositions`` lists the name, the batch and the matrix shape of each."""

    def __init__(self):
        super().__init__()
        self.active = False
        self.reset()

    def reset(self):
        self.waits, self.kernels, self.decompositions = Counter(), Counter(), []

    def wait(self, kind):
        self.waits[kind, caller()] += 1

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__":
            return self._attribute(function, *args)
        if name in PASSED_THROUGH:
            return function(*args, **kwargs)
        if name == "__deepcopy__":
            copied = function(*args, **kwargs)
            return tagged(copied) if on_device(args[0]) else copied
        if name in ("to", "cuda", "cpu"):
            return self._move(name, *args, **kwargs)
        inputs = tensors((args, kwargs))
        self.active = there = self._checked(name, args, kwargs, inputs)
        try:
            results = function(*args, **kwargs)
        finally:
            self.active = False
        if there:
            host = {id(t.untyped_storage()) for t in inputs if not on_device(t)}
            tagged([t for t in tensors(results) if id(t.untyped_storage()) not in host])
        return results

    def _attribute(self, getter, tensor):
        name = getattr(getter.__self__, "__name__", "")
        stated = {"device": CUDA, "is_cuda": True, "is_cpu": False}
        if name in stated and on_device(tensor):
            return stated[name]
        return tagged(getter(tensor)) if name == "grad" and on_device(tensor) else getter(tensor)

    def _move(self, name, tensor, *args, **kwargs):
        if name != "to":
            there, dtype = name == "cuda", None
        elif args and isinstance(args[0], Tensor):
            there, dtype = on_device(args[0]), args[0].dtype
        else:
            kwargs.pop("copy", None)
            device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
            there = on_device(tensor) if device is None else device.type == "cuda"
        moved = there != on_device(tensor)
        if moved and tensor.numel():
            self.wait("to device" if there else "to host")
        self.active = there and not moved
        result = tensor.to(dtype or tensor.dtype, copy=moved)
        self.active = False
        return tagged(result) if there else result

    def _checked(self, name, args, kwargs, inputs):
        """Whether the call runs on the device, once it is known to be legal."""
        there = any(map(on_device, inputs))
        if name in ("numpy", "__array__") and there and not kwargs.get("force"):
            raise TypeError(f"can't convert a cuda:0 tensor to numpy at {caller()}")
        if name in ("numpy", "__array__", "tolist") and there:
            self.wait("to host")
        if name == "new_tensor" and on_device(args[0]):
            self.wait("to device")
        if kwargs.get("device") is not None:
            return self._created(name, kwargs)
        host = [tensor for tensor in inputs if not on_device(tensor)]
        if there and name in ("__getitem__", "__setitem__") and on_device(args[0]):
            if host:
                self.wait("to device")
            if any(tensor.dtype == torch.bool for tensor in inputs[1:]):
                self.wait("mask")
        elif there and name not in MAY_MIX and any(tensor.ndim for tensor in host):
            raise RuntimeError(f"expected all tensors on one device: {name} at {caller()}")
        return there

    def _created(self, name, kwargs):
        if torch.device(kwargs["device"]).type != "cuda":
            return False
        if kwargs.get("generator") is not None:
            raise RuntimeError(f"a CPU generator at {caller()}")
        if name in ("tensor", "as_tensor"):
            self.wait("to device")
        kwargs["device"] = "cpu"
        return True


class Count(TorchDispatchMode):
    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, device, name = kwargs or {}, self.device, function.overloadpacket.__name__
        with torch._C.DisableTorchFunction():
            if not device.active:
                return function(*args, **kwargs)
            if torch._C._dispatch_has_kernel_for_dispatch_key(function.name(), COMPOSITE):
                with self:
                    return function._op_dk(COMPOSITE, *args, **kwargs)
            if name in WAITING:
                device.wait(name)
            if "linalg" in name and "norm" not in name and "check" not in name:
                shape = args[0].shape
                device.decompositions.append((name, shape[:-2].numel(), tuple(shape[-2:])))
            free = "empty" in name or name in ("_unsafe_view", "_local_scalar_dense")
            device.kernels[name] += not (function.is_view or free)
            return function(*args, **kwargs)


@contextmanager
def pretend_cuda():
    with Device() as device, Count(device):
        yield device
