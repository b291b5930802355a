"""Keep torch's reduced-precision modes out of the engine's arithmetic."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_EXACT = frozenset(["ieee", "none"])
_DEVICE_TYPES = [x for x in ("cpu", "cuda", "xpu", "mps") if torch.amp.is_autocast_available(x)]
# From torch 2.9, each backend has a setting of its own beside the general one.
_BACKENDS: list[Any] = [
    backend.matmul
    for backend in (torch.backends.cuda, torch.backends.mkldnn)
    if hasattr(torch.backends, "fp32_precision")
]


def has_float64(device: torch.device) -> bool:
    kind = device.type
    return torch.xpu.get_device_properties(device).has_fp64 if kind == "xpu" else kind != "mps"


def _general_setting() -> str:
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:  # it refuses to answer if only a backend's own was set
        return "highest"


def _restore(general: str, own: list[str]) -> None:
    torch.set_float32_matmul_precision(general)
    for backend, setting in zip(_BACKENDS, own, strict=True):
        backend.fp32_precision = setting


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Without autocast or TF32, in which no predictor is linear and no kernel can be factored."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        casting = list(filter(torch.is_autocast_enabled, _DEVICE_TYPES))
        general, own = _general_setting(), [backend.fp32_precision for backend in _BACKENDS]
        is_coarse = general != "highest" or not _EXACT.issuperset(own)
        if not casting and not is_coarse:
            return function(*args, **kwargs)
        with contextlib.ExitStack() as stack:
            for kind in casting:
                stack.enter_context(torch.autocast(kind, enabled=False))
            if is_coarse:
                stack.callback(_restore, general, own)
                torch.set_float32_matmul_precision("highest")
            return function(*args, **kwargs)

    return wrapped
