"""What one symbolic run has learned about how far its graph can be trusted."""

import os
import sys
from types import FrameType

import pyro
import torch
from torch import Tensor
from torch.distributions import Distribution

_VALIDATION = (Distribution.__init__.__code__, Distribution._validate_sample.__code__)
_LIBRARIES = tuple(
    os.path.dirname(path) + os.sep
    for path in (torch.__file__, pyro.__file__, os.path.dirname(__file__))
)


class Tape:
    """Notes the first moment at which a latent's value leaves the graph."""

    def __init__(self) -> None:
        self.recording = True
        self.escape: str | None = None
        self._constants: dict[int, tuple[Tensor, int]] = {}

    def note_escape(self, how: str) -> None:
        """From now on any tensor may depend on the latents without saying so."""
        if self.escape is not None or not self.recording:
            return
        place = ""
        frame: FrameType | None = sys._getframe(1)
        while frame is not None:
            if frame.f_code in _VALIDATION:
                return  # argument checks either raise or change nothing
            if not place and not frame.f_code.co_filename.startswith(_LIBRARIES):
                place = f" ({os.path.basename(frame.f_code.co_filename)}, line {frame.f_lineno})"
            frame = frame.f_back
        self.escape = how + place

    def watch(self, constant: Tensor) -> None:
        """Remember a tensor that the graph refers to, to notice if it is later overwritten."""
        if id(constant) not in self._constants and not constant.is_inference():
            self._constants[id(constant)] = (constant, constant._version)

    def constants_intact(self) -> bool:
        return all(tensor._version == version for tensor, version in self._constants.values())
