"""All that the engine remembers from step to step, apart from q itself."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import torch

from pyro_cvi.compiler.planning.blocks import INDUCING
from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.factors.gaussian.induced import InducedGaussian
from pyro_cvi.fitting.encoding import decoded, encoded
from pyro_cvi.fitting.hyperparameters.learner import Learning
from pyro_cvi.fitting.updates.state import StepState
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.batches import Passes

Layout = tuple[Hashable, ...]

_REMEMBERED_LAYOUTS = 16


def layout_of(plan: Plan) -> Layout:
    """What must stay the same for one step's factors to be compared with the next one's."""
    return tuple(
        (
            block.tag,
            block.names,
            block.is_local
            or block.structure == INDUCING
            or (block.size, *getattr(block.pattern, "shape", ())),
        )
        for block in plan.blocks
    )


class FitState:
    def __init__(self) -> None:
        self.control, self.passes, self.learning = StepState(), Passes(), Learning()
        self._controls: dict[Layout, StepState] = {}  # since sites may vary by call
        self._device: torch.device | None = None  # of all that is remembered, once that is known

    def restart(self) -> None:
        self.control, self.learning, self._controls = self.control.restarted(), Learning(), {}

    def control_for(self, estimate: ElboEstimate) -> tuple[Layout, StepState]:
        self._move_to(estimate.plan.trace.workspace.device)
        layout = (*layout_of(estimate.plan), *(type(x).__name__ for x in estimate.factors))
        return layout, replace(self._controls.get(layout, StepState()), steps=self.control.steps)

    def remember(self, layout: Layout) -> None:
        """That the present control is this layout's."""
        others = [pair for pair in self._controls.items() if pair[0] != layout]
        kept = ((key, each.forgetting_iterates()) for key, each in others[-_REMEMBERED_LAYOUTS:])
        self._controls = {**dict(kept), layout: self.control}

    def progress(self) -> dict[str, Any]:
        """All that steps remember. A sparse GP's iterates mean nothing without its kernel."""
        layouts = {
            key: own.without_factors() if InducedGaussian.__name__ in key else own
            for key, own in self._controls.items()
        }
        return {
            "control": self.control.without_factors(),
            "layouts": layouts,
            "learning": replace(self.learning, last=None),
            "passes": self.passes,
        }

    def resume(self, progress: Mapping[str, Any]) -> None:
        self.control, self._controls = progress["control"], dict(progress["layouts"])
        self.learning, self.passes, self._device = progress["learning"], progress["passes"], None

    def amend(self, **changes: Any) -> None:
        """Change the control of the last step."""
        self.control = replace(self.control, **changes)
        self._controls |= dict.fromkeys(list(self._controls)[-1:], self.control)

    def _move_to(self, device: torch.device) -> None:
        if self._device != device and (self._device or self.control.steps):
            # Pyro draws a plate's rows on the plate's own device.
            self.resume(decoded(encoded(self.progress()), device) | {"passes": self.passes})
        self._device = device
