"""A pretend accelerator: tensors that hold real values on the CPU, but report another device.

It counts the host's waits, and refuses to mix with CPU tensors where CUDA would. With
`like="mps"` it also lacks what only CUDA is known to have. It does not model speed.
"""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten
# Autograd knows this device without a driver, and the values are held in a wrapper.
DEVICE = torch.device("meta")
# On CUDA these bring a number, or the size of their result, back to the host.
_WAITING = (
    "_local_scalar_dense",
    "nonzero",
    "unique",
    "equal",
    "masked_select",
    "bincount",
    "allclose",
)
# These take CPU tensors beside the device's.
_MIXING = (aten.copy_, aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
_DOUBLES = {torch.float64, torch.complex128}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        return cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )

    def __init__(self, values):
        self.held = values

    def __repr__(self):
        return f"OnDevice({self.held})"

    def numpy(self, force=False):
        if not force:
            raise TypeError("can't convert a tensor on a device to numpy.")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.detach().cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {}, [])


class Pretending(TorchDispatchMode):
    """A context in which tensors on `DEVICE` hold values.

    Args:
        like: "cuda", or "mps" for a device that refuses float64 and complex128.

    Attributes:
        waits: The name of each operation that the host waited for.
    """

    def __init__(self, like="cuda"):
        super().__init__()
        self.waits, self._literals = [], _Literals()
        self._run = {"cuda": self._run_like_cuda, "mps": self._run_like_mps}[like]

    def __enter__(self):
        self._literals.__enter__()
        return super().__enter__()

    def __exit__(self, *details):
        super().__exit__(*details)
        self._literals.__exit__(*details)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return self._run(function, args, kwargs or {})

    def _run_like_cuda(self, function, args, kwargs):
        return _run(function, args, kwargs, self.waits)

    def _run_like_mps(self, function, args, kwargs):
        name = function.overloadpacket.__name__
        result = _run(function, args, kwargs, self.waits)
        # A cast is made on the device, also when its result goes to the host.
        reads_device = any(isinstance(leaf, OnDevice) for leaf in tree_leaves(args))
        dtypes = [leaf.dtype for leaf in tree_leaves(result) if isinstance(leaf, OnDevice)]
        if _DOUBLES & {*dtypes, kwargs.get("dtype") if reads_device else None}:
            raise TypeError(f"The device has no float64, which {name} needs.")
        return result


class _Literals(TorchFunctionMode):
    """Tensors made from Python's data reach their device below the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        is_literal = function in (torch.tensor, torch.as_tensor) and not torch.is_tensor(args[0])
        if is_literal and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if (
            function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__)
            and type(args[0]) is OnDevice
        ):
            parts = args[1] if isinstance(args[1], tuple) else (args[1],)
            parts = tuple(torch.tensor(p) if isinstance(p, list) else p for p in parts)
            return function(args[0], parts, *args[2:])
        return function(*args, **kwargs)


def _run(function, args, kwargs, waits):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    there, name = any(isinstance(t, OnDevice) for t in tensors), function.overloadpacket.__name__
    target = kwargs.get("device") or (DEVICE if there else None)
    if not (there or target == DEVICE):
        return function(*args, **kwargs)
    strays = [t for t in tensors if not isinstance(t, OnDevice) and t.dim()]
    if there and strays and function.overloadpacket not in _MIXING:
        raise RuntimeError(f"Expected all tensors to be on the same device in {name}.")
    lands_on_host = target != DEVICE or (name == "copy_" and not isinstance(args[0], OnDevice))
    by_mask = name == "index" and any(i is not None and i.dtype is torch.bool for i in args[1])
    if there and (lands_on_host or by_mask or name.startswith(_WAITING) or "unique" in name):
        waits.append(name)
    kwargs_here = kwargs | ({"device": torch.device("cpu")} if "device" in kwargs else {})
    plain_args, plain_kwargs = tree_map(lambda x: getattr(x, "held", x), (args, kwargs_here))
    result = function(*plain_args, **plain_kwargs)
    if lands_on_host:
        return result
    wrapped = tree_map(lambda x: OnDevice(x) if isinstance(x, torch.Tensor) else x, result)
    return return_and_correct_aliasing(function, args, kwargs, wrapped) if there else wrapped
