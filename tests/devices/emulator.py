"""A second device that keeps its values on the CPU, and is as strict as a real one.

- As on CUDA, its tensors mix only with CPU scalars and CPU indices, and never turn into NumPy arrays.
- Decompositions such as `linalg.qr` have no 16-bit kernels, and `torch.autocast("gpu")` casts as CUDA's does.
- Under `mps_rules()` it has no float64, and no QR decomposition.
- `counting()` counts kernels and host syncs, which are the times that the host would wait for the device.
- Under `keeping_track()`, `bytes_held()` counts the tensors that are alive on it.
- Under `shapes_only()` new tensors hold no values, so that large sizes cost nothing.
"""

from collections import Counter
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch
from weakref import WeakValueDictionary

import torch
from torch.utils import backend_registration

GPU = "gpu:0"

_HALVES = (torch.float16, torch.bfloat16)
_FACTORIES = "empty empty_strided zeros ones full arange linspace eye rand randn randint randperm scalar_tensor"
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_READS = {"_local_scalar_dense", "equal", "allclose", "_linalg_check_errors"}
# The host must learn the size of these results.
_READS |= {"nonzero", "masked_select", "_unique2", "unique_dim", "unique_consecutive", "bincount"}
_FREE = {"empty", "empty_strided", "empty_like", "new_empty", "new_empty_strided", "_unsafe_view"}
_DECOMPOSITIONS = ("qr", "svd", "eig", "cholesky", "solve", "inv", "lu", "det", "lstsq")
_AUTOCAST_DOWN = "mm bmm mv matmul addmm baddbmm einsum linear conv1d conv2d conv3d scaled_dot_product_attention"
_AUTOCAST_UP = "exp log log1p rsqrt reciprocal pow.Tensor_Scalar softmax.int layer_norm group_norm"

state = SimpleNamespace(installed=False, mps=False, home="cpu", tally=None, alive=None, libraries=[])


@dataclass
class Tally:
    """Kernels and syncs by operation, the bytes of the largest tensor made, and those that the host sent."""

    kernels: Counter = field(default_factory=Counter)
    syncs: Counter = field(default_factory=Counter)
    largest: int = 0
    uploaded: int = 0


@contextmanager
def counting():
    with patch.object(state, "tally", Tally()) as tally:
        yield tally


def keeping_track():
    return patch.object(state, "alive", WeakValueDictionary())


def bytes_held(wanted=lambda tensor: True):
    """The bytes of the memory that the `wanted` tensors keep in use."""
    storages = (tensor.held.untyped_storage() for tensor in list(state.alive.values()) if wanted(tensor))
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


def mps_rules():
    return patch.object(state, "mps", True)


def shapes_only():
    return patch.object(state, "home", "meta")


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if state.mps and held.dtype == torch.float64:
            raise TypeError(
                "Cannot convert a MPS Tensor to float64 dtype as the MPS framework doesn't support float64."
            )
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        is_ordinary = torch.is_inference_mode_enabled() and not held.is_inference()
        with torch.inference_mode(False) if is_ordinary else nullcontext():
            tensor = cls._make_wrapper_subclass(cls, held.shape, device=GPU, **layout)
        tensor.held = held
        if state.alive is not None:
            state.alive[id(tensor)] = tensor
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        # In inference mode, composite operations such as `to` arrive whole.
        if torch.is_inference_mode_enabled():
            result = operation.decompose(*args, **kwargs or {})
            if result is not NotImplemented:
                return result
        return _execute(operation, *args, **kwargs or {})

    def __repr__(self):
        return f"{self.held!r} on {GPU}"

    def __format__(self, spec):
        return format(self.cpu(), spec)

    def __deepcopy__(self, memo):
        copied = self.detach().clone().requires_grad_(self.requires_grad)
        vars(copied).update(vars(self) | {"held": copied.held})
        return copied

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if force:
            return self.detach().cpu().numpy()
        raise TypeError(f"can't convert {GPU} device type tensor to numpy. Use Tensor.cpu() first.")


def _execute(operation, *args, **kwargs):
    name = operation.overloadpacket.__name__
    tensors = _tensors((args, kwargs))
    _check(name, tensors, args, kwargs)
    stays = kwargs.get("device") is None or kwargs["device"].type == "gpu"
    held_args, held_kwargs = _mapped(DeviceTensor, lambda tensor: tensor.held, (args, kwargs))
    if stays and kwargs.get("device") is not None:
        held_kwargs["device"] = state.home
    with torch.autocast("cpu", enabled=False) if torch.is_autocast_enabled("cpu") else nullcontext():
        result = operation(*held_args, **held_kwargs)
    if state.tally is not None:
        _count(operation, name, args, kwargs, result, stays)
    if operation._schema.is_mutable:
        # An operation in place returns the tensor that it was given, whose shape it may have changed.
        given = {id(getattr(tensor, "held", tensor)): tensor for tensor in tensors}
        return _mapped(torch.Tensor, lambda held: _refreshed(given, held), result)
    return _mapped(torch.Tensor, DeviceTensor, result) if stays else result


def _mapped(kind, change, value):
    """Torch's pytrees would do, but they are slow."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)([_mapped(kind, change, each) for each in value])
    if isinstance(value, dict):
        return {name: _mapped(kind, change, each) for name, each in value.items()}
    return change(value) if isinstance(value, kind) else value


def _tensors(value):
    found = []
    _mapped(torch.Tensor, found.append, value)
    return found


def _refreshed(given, held):
    tensor = given[id(held)] if id(held) in given else DeviceTensor(held)
    if (tensor.shape, tensor.stride()) != (held.shape, held.stride()):
        tensor.data = DeviceTensor(held)
    return tensor


def _check(name, tensors, args, kwargs):
    on_host = [tensor for tensor in tensors if not isinstance(tensor, DeviceTensor)]
    if name in _INDEXING:
        if not isinstance(args[0], DeviceTensor):
            raise RuntimeError("indices should be either on cpu or on the same device as the indexed tensor (cpu)")
        on_host = [tensor for tensor in on_host if not any(tensor is index for index in args[1])]
    writes_to_host = name.endswith("_") and on_host and on_host[0] is args[0]
    joins_scalars = name in ("cat", "stack") and on_host
    if name != "copy_" and (any(tensor.ndim for tensor in on_host) or writes_to_host or joins_scalars):
        raise RuntimeError(f"Expected all tensors to be on the same device, but {name} found {GPU} and cpu!")
    if kwargs.get("generator") is not None:
        raise RuntimeError("Expected a 'gpu' device type for generator but found 'cpu'")
    if "linalg" in name and any(part in name for part in _DECOMPOSITIONS) and tensors[0].dtype in _HALVES:
        raise NotImplementedError(f"\"{name}\" not implemented for '{tensors[0].dtype}'")
    if state.mps and name == "linalg_qr":
        raise NotImplementedError("The operator 'aten::linalg_qr' is not currently implemented for the MPS device.")


def _count(operation, name, args, kwargs, result, stays):
    waits = name in _READS or not stays
    if name == "copy_":
        target, source, non_blocking = (*args, kwargs.get("non_blocking", False))[:3]
        waits = not isinstance(target, DeviceTensor) or not (isinstance(source, DeviceTensor) or non_blocking)
        state.tally.uploaded += 0 if isinstance(source, DeviceTensor) else source.nbytes
    elif name in _INDEXING:
        indices = [index for index in args[1] if index is not None]
        waits = any(not isinstance(index, DeviceTensor) or index.dtype == torch.bool for index in indices)
    elif name == "repeat_interleave":
        waits = kwargs.get("output_size") is None
    if waits:
        state.tally.syncs[name] += 1
    if not operation.is_view and name not in _FREE:
        state.tally.kernels[name] += 1
        sizes = [each.nbytes for each in _tensors(result)]
        state.tally.largest = max([state.tally.largest, *sizes])


def _autocast(operation, dtype, *args, **kwargs):
    def cast(tensor):
        return (
            tensor.to(dtype or torch.get_autocast_dtype("gpu")) if tensor.dtype in (torch.float32, *_HALVES) else tensor
        )

    with torch.autocast("gpu", enabled=False):
        args, kwargs = _mapped(DeviceTensor, cast, (args, kwargs))
        return operation(*args, **kwargs)


def _copy_from(source, target, non_blocking=False):
    """`torch.tensor(data, device=GPU)` comes this way, past `__torch_dispatch__`."""
    return _execute(torch.ops.aten.copy_.default, target, source, non_blocking)


def _synchronize(device=None):
    if state.tally is not None:
        state.tally.syncs["synchronize"] += 1


def _brownian_normal(size, dtype, device, seed):
    return torch.randn(size, dtype=dtype, generator=torch.Generator().manual_seed(int(seed))).to(device)


def _operation(name):
    packet, _, overload = name.partition(".")
    return getattr(getattr(torch.ops.aten, packet), overload or "default")


def install():
    """Register the device, for the rest of this process's life."""

    class Backend(backend_registration._DummyBackendModule):
        def get_amp_supported_dtype(self):
            return list(_HALVES)

        def get_rng_state(self, device=None):
            return torch.get_rng_state()

        def set_rng_state(self, rng_state, device=None):
            torch.set_rng_state(rng_state)

    backend_registration._setup_privateuseone_for_python_backend("gpu", Backend())
    kernels, others = state.libraries[:] = torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")
    for name in _FACTORIES.split():
        for overload in torch._C._jit_get_operation(f"aten::{name}")[1]:
            operation = _operation(f"{name}.{overload}")
            if any(argument.name == "device" for argument in operation._schema.arguments):
                kernels.impl(operation, partial(_execute, operation), "PrivateUse1")
    kernels.impl("_copy_from", _copy_from, "PrivateUse1")
    kernels.impl("_local_scalar_dense", partial(_execute, _operation("_local_scalar_dense")), "PrivateUse1")
    others.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    for names, dtype in ((_AUTOCAST_DOWN, None), (_AUTOCAST_UP, torch.float32)):
        for operation in map(_operation, names.split()):
            kernels.impl(operation, partial(_autocast, operation, dtype), "AutocastPrivateUse1")
    torch.accelerator.synchronize = _synchronize
    torch.accelerator.empty_cache = lambda: None
    # A device written in Python can have no generator of its own, which torchsde asks for.
    patch("torchsde._brownian.brownian_interval._randn", _brownian_normal).start()
    # Otherwise `module.half()` would swap a parameter's shell and keep the values that it holds.
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    torch.set_num_threads(1)
    state.installed = True
