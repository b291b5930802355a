"""Keep torch's reduced-precision modes out of the engine's arithmetic."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# The settings of a backend that do not themselves ask for less than full float32 precision.
_EXACT = frozenset(["ieee", "none"])
_DEVICE_TYPES = [
    kind for kind in ("cpu", "cuda", "xpu", "mps") if torch.amp.is_autocast_available(kind)
]
# From torch 2.9, each backend has a setting of its own beside the general one.
_BACKENDS: list[Any] = [
    backend.matmul
    for backend in (torch.backends.cuda, torch.backends.mkldnn)
    if hasattr(torch.backends, "fp32_precision")
]


def has_float64(device: torch.device) -> bool:
    """Return whether the device can compute in float64."""
    kind = device.type
    if kind == "xpu":
        return torch.xpu.get_device_properties(device).has_fp64
    return kind != "mps"


def _general_setting() -> str:
    """Return torch's precision of float32 matrix products, for all backends together."""
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:  # it refuses to answer if the precision was set for one backend only
        return "highest"


def _restore(general: str, by_backend: list[str]) -> None:
    """Put back the general precision of matrix products, and then each backend's."""
    torch.set_float32_matmul_precision(general)
    for backend, setting in zip(_BACKENDS, by_backend, strict=True):
        backend.fp32_precision = setting


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap a function so that it runs without autocast or TF32, and restores the settings after.

    At those precisions no predictor is exactly linear, and a kernel matrix may fail to factorize.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        casting = list(filter(torch.is_autocast_enabled, _DEVICE_TYPES))
        general = _general_setting()
        by_backend = [backend.fp32_precision for backend in _BACKENDS]
        is_coarse = general != "highest" or not _EXACT.issuperset(by_backend)
        if not casting and not is_coarse:
            return function(*args, **kwargs)
        with contextlib.ExitStack() as stack:
            for kind in casting:
                stack.enter_context(torch.autocast(kind, enabled=False))
            if is_coarse:
                stack.callback(_restore, general, by_backend)
                torch.set_float32_matmul_precision("highest")
            return function(*args, **kwargs)

    return wrapped
