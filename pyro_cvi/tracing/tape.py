"""What one symbolic run has learned about how far its graph can be trusted."""

import os
import sys
from collections.abc import Iterator
from types import FrameType

import pyro
import torch
from torch import Tensor
from torch.distributions import Distribution, Geometric, Uniform, Wishart, constraints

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


def frames() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back


def is_validating() -> bool:
    return any(frame.f_code in _VALIDATION for frame in frames())


def is_validating_support() -> bool:
    """Whether the torch call at hand comes straight from the ``check`` of a constraint."""
    callers = (x.f_code for x in frames() if not x.f_code.co_filename.startswith(_DISPATCH))
    return next(callers).co_filename == constraints.__file__ and is_validating()


class Tape:
    """Notes the first moment at which a latent's value leaves the graph."""

    def __init__(self) -> None:
        self.recording = True
        self.defers = False  # whether large results are left uncomputed
        self.escape: str | None = None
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

    def watch(self, constant: Tensor) -> None:
        """Remember a tensor that the graph refers to, to notice if it is later overwritten."""
        if id(constant) not in self._constants and not constant.is_inference():
            self._constants[id(constant)] = (constant, constant._version)

    @property
    def constants(self) -> list[Tensor]:
        return [tensor for tensor, _ in self._constants.values()]

    def constants_intact(self) -> bool:
        return all(tensor._version == version for tensor, version in self._constants.values())
