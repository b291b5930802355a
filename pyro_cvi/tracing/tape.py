"""What one symbolic run has learned about how far its graph can be trusted."""

import os
import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any

import pyro
import torch
from torch import Tensor
from torch.distributions import Distribution, Geometric, Uniform, Wishart, constraints

from pyro_cvi.tracing.graph import Node
from pyro_cvi.utils.numerics import compact

# Where values are read only to check arguments, which either raises or changes nothing.
_VALIDATION = {
    Distribution._validate_sample.__code__,
    *(kind.__init__.__code__ for kind in (Distribution, Geometric, Uniform, Wishart)),
}
_DISPATCH = os.path.dirname(__file__), torch.overrides.__file__, torch._tensor.__file__
LIBRARIES = tuple(
    os.path.dirname(path) + os.sep
    for path in (torch.__file__, pyro.__file__, os.path.dirname(__file__))
)
# Elements. A larger array is data as a rule, and the check of the plan sees if it is not.
_MOST_COPIED = 2**14


def frames() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back


def is_validating() -> bool:
    return any(frame.f_code in _VALIDATION for frame in frames())


def _caller() -> FrameType:
    """The frame that made the torch call at hand, beyond any modes such as a default device."""
    return next(
        frame
        for frame in frames()
        if not frame.f_code.co_filename.startswith(_DISPATCH)
        and frame.f_code.co_name != "__torch_function__"
    )


def is_called_by_user() -> bool:
    return not _caller().f_code.co_filename.startswith(LIBRARIES)


def validating_constraint() -> constraints.Constraint | None:
    """The constraint from whose ``check`` the call at hand comes, during torch's validation."""
    caller = _caller()
    if caller.f_code.co_filename != constraints.__file__ or not is_validating():
        return None
    return caller.f_locals.get("self")


class Tape:
    """Notes the first moment at which a latent's value leaves the graph."""

    def __init__(self) -> None:
        self.recording = True
        self.defers = False  # whether large results are left uncomputed
        self.escape: str | None = None
        self.has_random_node = False
        self.cuts: set[Node] = set()  # where the user's own code stops a gradient
        # The (lower, upper) pairs of tensors that validation has compared since the last site.
        self.comparisons: list[tuple[Any, Any]] = []
        self._constants: dict[int, tuple[Tensor, int]] = {}

    def note_escape(self, how: str) -> None:
        """From now on any tensor may depend on the latents without saying so."""
        if self.escape is not None or not self.recording or is_validating():
            return
        self.escape = how
        for frame in frames():
            if not frame.f_code.co_filename.startswith(LIBRARIES):
                self.escape += (
                    f" ({os.path.basename(frame.f_code.co_filename)}, line {frame.f_lineno})"
                )
                return

    def hold(self, constant: Tensor) -> Tensor:
        """The tensor for the graph to refer to, which is watched in case it is overwritten.

        No version counter sees a write through NumPy, so a small tensor that shares its memory with
        an array is copied.
        """
        is_small = constant.numel() <= _MOST_COPIED and constant.layout == torch.strided
        if is_small and not constant.untyped_storage().resizable():
            constant = compact(constant).clone().expand(constant.shape)
        if id(constant) not in self._constants and not constant.is_inference():
            self._constants[id(constant)] = (constant, constant._version)
        return constant

    @property
    def constants(self) -> list[Tensor]:
        return [tensor for tensor, _ in self._constants.values()]

    def constants_intact(self) -> bool:
        return all(tensor._version == version for tensor, version in self._constants.values())
