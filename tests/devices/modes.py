"""Ways to see on a CPU what would go wrong, or be slow, on another device."""

import collections
import contextlib
import os
import sys
from unittest import mock

import pyro
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode

import pyro_cvi
from pyro_cvi.compiler.recording import recorder
from pyro_cvi.tracing import data_watch

OURS = os.path.dirname(pyro_cvi.__file__) + os.sep
_LIBRARIES = tuple(os.path.dirname(x.__file__) + os.sep for x in (torch, pyro))


def caller():
    """The nearest frame that is not torch's, Pyro's, or a mode's that only passes calls on."""
    frame = sys._getframe(1)
    modes = __file__, data_watch.__file__, recorder.__file__
    while frame.f_code.co_filename.startswith((*_LIBRARIES, *modes)):
        frame = frame.f_back
    return frame


def place(frame):
    return f"{frame.f_code.co_filename.removeprefix(OURS)}:{frame.f_code.co_name}"


class CarefulUser(TorchFunctionMode):
    """Gives what the tests' own lines make a device and a type, as a portable model does."""

    def __init__(self, device, dtype):
        super().__init__()
        self.device, self.dtype = device, dtype

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func not in _device_constructors() or caller().f_code.co_filename.startswith(OURS):
            return func(*args, **kwargs)
        made = func(*args, **kwargs | {"device": self.device})
        return made.to(self.dtype) if made.is_floating_point() else made


@contextlib.contextmanager
def hostile_defaults(dtype, device="cpu"):
    """A tensor that the package makes without the data's device fails, and in type it differs."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32 if dtype == torch.float64 else torch.float64)
    try:
        with torch.device("meta"), CarefulUser(device, dtype):
            yield
    finally:
        torch.set_default_dtype(before)


class Float64Makers(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.places = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        if getattr(result, "dtype", None) == torch.float64:
            self.places.add(place(caller()))
        return result


# These wait for the device, for a value or for the size of their result.
_WAITING = {"_local_scalar_dense", "equal", "is_nonzero", "allclose", "nonzero", "masked_select"}
_WAITING |= {"_unique2", "unique_consecutive", "bincount", "_linalg_check_errors", "_linalg_eigh"}


class Synchronizations(TorchDispatchMode):
    """Counts those of the package. ``tolist`` dispatches nothing on a CPU, so it is patched."""

    def __init__(self):
        super().__init__()
        self.counts = collections.Counter()
        plain = torch.Tensor.tolist

        def tolist(tensor):
            self._note()
            return plain(tensor)

        self._patch = mock.patch.object(torch.Tensor, "tolist", tolist)

    def _note(self):
        if (frame := caller()).f_code.co_filename.startswith(OURS):
            self.counts[place(frame)] += 1

    def __enter__(self):
        self._patch.start()
        return super().__enter__()

    def __exit__(self, *error):
        self._patch.stop()
        return super().__exit__(*error)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        indices = args[1] if name in ("index", "index_put_", "index_put") else ()
        masks = any(x is not None and x.dtype == torch.bool for x in indices)
        repeats = name == "repeat_interleave" and "output_size" not in kwargs
        if name in _WAITING or masks or repeats:
            self._note()
        return func(*args, **kwargs)
