"""A pretend CUDA device, for testing GPU code on a machine without a GPU.

Values are computed on the CPU, and a tag on a tensor's storage says that it is on the device. The
device enforces CUDA's rules: no mixing with CPU tensors that have axes, no ``.numpy()`` without
``force``, and no CPU generator. It counts the times that the host would wait for it. It also counts
kernels, as the operators that reach PyTorch's dispatcher and do more than make a view. A real GPU
launches several kernels for some of those, such as a Cholesky factorisation.

``tests/conftest.py`` offers the device as the fixture ``cuda``.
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
# Functions that neither compute nor move anything.
PASSED_THROUGH = ("__set__", "_parse_to", "device", "_has_compatible_shallow_copy_type")
# Functions that accept tensors from both the host and the device.
MAY_MIX = ("expand_as", "view_as", "copy_", "new_tensor")
# Operators for which the host must wait until the device has finished.
WAITING = ("nonzero", "_local_scalar_dense", "_linalg_eigh", "_linalg_svd")
COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd


def tensors_in(values):
    """List the tensors in any nested lists, tuples and dictionaries."""
    return [value for value in tree_leaves(values) if isinstance(value, Tensor)]


def on_device(tensor):
    return not tensor.is_meta and getattr(tensor.untyped_storage(), "_gpu", False)


def tag_as_on_device(values):
    for tensor in tensors_in(values):
        tensor.untyped_storage()._gpu = True
    return values


def caller():
    """Name the innermost line of ratorch on the call stack."""
    frame = sys._getframe(1)
    while frame and not frame.f_code.co_filename.startswith(PACKAGE):
        frame = frame.f_back
    return f"{frame.f_code.co_filename[len(PACKAGE) + 1 :]}:{frame.f_lineno}" if frame else "-"


class PretendDevice(TorchFunctionMode):
    """Intercepts each torch function, to apply CUDA's rules and to tag the results.

    Attributes:
        kernels: The number of kernels, by operator.
        waits: The number of waits, by their cause and the line of ratorch.
        decompositions: The name, batch size and matrix shape of each ``linalg`` operator.
        active: Whether a function is running on the device at this moment.
    """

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
            return self._read_attribute(function, *args)
        if name in PASSED_THROUGH:
            return function(*args, **kwargs)
        if name == "__deepcopy__":
            copied = function(*args, **kwargs)
            return tag_as_on_device(copied) if on_device(args[0]) else copied
        if name in ("to", "cuda", "cpu"):
            return self._move(name, *args, **kwargs)
        inputs = tensors_in((args, kwargs))
        uses_device = self._check_call(name, args, kwargs, inputs)
        self.active = uses_device
        try:
            results = function(*args, **kwargs)
        finally:
            self.active = False
        if uses_device:
            host = {id(t.untyped_storage()) for t in inputs if not on_device(t)}
            tag_as_on_device(
                [t for t in tensors_in(results) if id(t.untyped_storage()) not in host]
            )
        return results

    def _read_attribute(self, getter, tensor):
        name = getattr(getter.__self__, "__name__", "")
        pretended = {"device": CUDA, "is_cuda": True, "is_cpu": False}
        if name in pretended and on_device(tensor):
            return pretended[name]
        return (
            tag_as_on_device(getter(tensor))
            if name == "grad" and on_device(tensor)
            else getter(tensor)
        )

    def _move(self, name, tensor, *args, **kwargs):
        if name != "to":
            uses_device, dtype = name == "cuda", None
        elif args and isinstance(args[0], Tensor):
            uses_device, dtype = on_device(args[0]), args[0].dtype
        else:
            kwargs.pop("copy", None)
            device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
            uses_device = on_device(tensor) if device is None else device.type == "cuda"
        moved = uses_device != on_device(tensor)
        if moved and tensor.numel():
            self.wait("to device" if uses_device else "to host")
        self.active = uses_device and not moved
        result = tensor.to(dtype or tensor.dtype, copy=moved)
        self.active = False
        return tag_as_on_device(result) if uses_device else result

    def _check_call(self, name, args, kwargs, inputs):
        """Apply CUDA's rules to a call, and return whether it runs on the device."""
        uses_device = any(map(on_device, inputs))
        if name in ("numpy", "__array__") and uses_device and not kwargs.get("force"):
            raise TypeError(f"can't convert a cuda:0 tensor to numpy at {caller()}")
        if name in ("numpy", "__array__", "tolist") and uses_device:
            self.wait("to host")
        if name == "new_tensor" and on_device(args[0]):
            self.wait("to device")
        if kwargs.get("device") is not None:
            return self._check_creation(name, kwargs)
        host = [tensor for tensor in inputs if not on_device(tensor)]
        if uses_device and name in ("__getitem__", "__setitem__") and on_device(args[0]):
            if host:
                self.wait("to device")
            if any(tensor.dtype == torch.bool for tensor in inputs[1:]):
                self.wait("mask")
        elif uses_device and name not in MAY_MIX and any(tensor.ndim for tensor in host):
            raise RuntimeError(f"expected all tensors on one device: {name} at {caller()}")
        return uses_device

    def _check_creation(self, name, kwargs):
        """Do the same for a call with the argument ``device``, and redirect it to the CPU."""
        if torch.device(kwargs["device"]).type != "cuda":
            return False
        if kwargs.get("generator") is not None:
            raise RuntimeError(f"a CPU generator at {caller()}")
        if name in ("tensor", "as_tensor"):
            self.wait("to device")
        kwargs["device"] = "cpu"
        return True


class KernelCounter(TorchDispatchMode):
    """Counts the operators into which PyTorch breaks the functions that run on ``device``."""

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
            only_allocates_or_reads = "empty" in name or name in (
                "_unsafe_view",
                "_local_scalar_dense",
            )
            if not (function.is_view or only_allocates_or_reads):
                device.kernels[name] += 1
            return function(*args, **kwargs)


@contextmanager
def pretend_cuda():
    """Make ``"cuda"`` mean the pretend device within the block, and yield that device."""
    with PretendDevice() as device, KernelCounter(device):
        yield device
