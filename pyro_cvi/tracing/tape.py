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
# The files through which a torch call passes on its way to the tracer.
_DISPATCH = os.path.dirname(__file__), torch.overrides.__file__, torch._tensor.__file__
# The folders of torch, Pyro and this package. Code anywhere else counts as the user's.
LIBRARIES = tuple(
    os.path.dirname(path) + os.sep
    for path in (torch.__file__, pyro.__file__, os.path.dirname(__file__))
)
# The most elements of a NumPy-backed constant that ``Tape.hold`` copies. A larger array is usually
# data that nothing overwrites, and the check of the plan notices if it is not.
_MOST_COPIED = 2**14


def frames() -> Iterator[FrameType]:
    """Yield the frames of the call stack, from the one that iterates outwards."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back


def is_validating() -> bool:
    """Whether the present call comes from torch's validation of arguments or of a sample."""
    return any(frame.f_code in _VALIDATION for frame in frames())


def _caller() -> FrameType:
    """Return the frame that made the present torch call, past modes such as a default device."""
    return next(
        frame
        for frame in frames()
        if not frame.f_code.co_filename.startswith(_DISPATCH)
        and frame.f_code.co_name != "__torch_function__"
    )


def is_called_by_user() -> bool:
    """Whether the present torch call was made outside torch, Pyro and this package."""
    return not _caller().f_code.co_filename.startswith(LIBRARIES)


def validating_constraint() -> constraints.Constraint | None:
    """Return the constraint whose ``check`` made the present call during validation, or None."""
    caller = _caller()
    if caller.f_code.co_filename != constraints.__file__ or not is_validating():
        return None
    return caller.f_locals.get("self")


class Tape:
    """The state that all symbolic tensors of one run of the model share.

    It notes the first escape, which is the first moment at which a latent's value leaves the graph.
    It also keeps the graph's constants, the user's gradient cuts and validation's comparisons.
    """

    def __init__(self) -> None:
        self.recording = True
        self.defers = False  # whether large results are left uncomputed
        self.escape: str | None = None  # it completes the phrase "the model ..."
        self.has_random_node = False
        self.cuts: set[Node] = set()  # where the user's own code stops a gradient
        # The (lower, upper) pairs of tensors that validation has compared since the last site.
        self.comparisons: list[tuple[Any, Any]] = []
        self.borrowed: list[Tensor] = []  # the model's plain tensors that were made symbolic
        self._constants: dict[int, tuple[Tensor, int]] = {}

    def close(self) -> None:
        """End the recording, and make the model's own tensors plain again."""
        self.recording = False
        self.comparisons = []
        for tensor in self.borrowed:
            for name in ("example", "deferred", "node", "tape", "aliased"):
                delattr(tensor, name)
            tensor.__class__ = Tensor
        self.borrowed = []

    def note_escape(self, how: str) -> None:
        """Record how a latent first left the graph, and at which line of the user's code.

        From then on any tensor may depend on the latents without saying so. A value that is read
        only for validation is no escape.
        """
        if self.escape is not None or not self.recording or is_validating():
            return
        self.escape = how
        for frame in frames():
            if not frame.f_code.co_filename.startswith(LIBRARIES):
                filename = os.path.basename(frame.f_code.co_filename)
                self.escape += f" ({filename}, line {frame.f_lineno})"
                return

    def hold(self, constant: Tensor) -> Tensor:
        """Return the tensor that the graph should keep for a constant, and watch it for writes.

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
        """Whether torch's version counters show no write to any constant since it was held."""
        return all(tensor._version == version for tensor, version in self._constants.values())
