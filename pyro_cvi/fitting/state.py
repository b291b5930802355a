"""All that the engine remembers from step to step, apart from q itself."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import torch

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.fitting.encoding import decoded, encoded
from pyro_cvi.fitting.hyperparameters.learning import Learning
from pyro_cvi.fitting.updates.state import StepState
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.batches import Passes

# What must stay the same for one step's factors to be compared with the next one's. Checkpoints
# hold these keys, so their form must not change.
Layout = tuple[Hashable, ...]

_REMEMBERED_LAYOUTS = 16  # a model's sites may vary by call


def _block_layout(block: Block) -> Hashable:
    if block.is_local or block.structure.has_tied_sites:  # its size follows the batch
        return block.tag, block.names, True
    return block.tag, block.names, (block.size, *getattr(block.pattern, "shape", ()))


def layout_of(plan: Plan) -> Layout:
    return tuple(map(_block_layout, plan.blocks))


def _saved(state: StepState) -> StepState:
    """The state without past factors that have tied sites, which mean nothing without a prior."""
    factors = [
        *state.schedule.window.anchor.values(),
        *(factor for iterate in state.extrapolation.iterates for factor in iterate.values()),
        *(factor for history in state.anderson.histories.values() for factor in history.points),
    ]
    has_tied_sites = any(factor.structure.has_tied_sites for factor in factors)
    return state.without_factors() if has_tied_sites else state


class FitState:
    """The state of the last step, of each layout of q, of the parameters and of the batches."""

    def __init__(self) -> None:
        self.current = StepState()
        self.passes = Passes()
        self.learning = Learning()
        self._by_layout: dict[Layout, StepState] = {}  # the current one comes last
        self._device: torch.device | None = None  # of all that is remembered, once that is known

    def restart(self) -> None:
        """Forget all but the count of steps and the place in the pass over the data."""
        self.current = self.current.restarted()
        self.learning = Learning()
        self._by_layout = {}

    def state_for(self, estimate: ElboEstimate) -> tuple[Layout, StepState]:
        """The estimate's layout, and the state that the last step with that layout left."""
        self._move_to(estimate.plan.trace.workspace.device)
        classes = (type(factor).__name__ for factor in estimate.factors)
        layout = (*layout_of(estimate.plan), *classes)
        return layout, replace(self._by_layout.get(layout) or StepState(), steps=self.current.steps)

    def remember(self, layout: Layout, state: StepState) -> None:
        """Make the state the current one, and that of its layout."""
        others = [pair for pair in self._by_layout.items() if pair[0] != layout]
        kept = {key: old.forgetting_iterates() for key, old in others[-_REMEMBERED_LAYOUTS:]}
        self.current = state
        self._by_layout = {**kept, layout: state}

    def forget_iterates(self) -> None:
        """Drop the history of steps, since the objective has changed."""
        self.current = self.current.forgetting_iterates()
        self._by_layout = dict.fromkeys(self._by_layout, self.current)

    def amend(self, **changes: Any) -> None:
        """Change some fields of the last step's state."""
        self.current = replace(self.current, **changes)
        self._by_layout |= dict.fromkeys(list(self._by_layout)[-1:], self.current)

    def progress(self) -> dict[str, Any]:
        """All that a checkpoint needs of it."""
        return {
            "control": self.current.without_factors(),
            "layouts": {layout: _saved(state) for layout, state in self._by_layout.items()},
            "learning": replace(self.learning, last=None),
            "passes": self.passes,
        }

    def resume(self, progress: Mapping[str, Any]) -> None:
        """Take up what ``progress`` returned."""
        self.current = progress["control"]
        self._by_layout = dict(progress["layouts"])
        self.learning = progress["learning"]
        self.passes = progress["passes"]
        self._device = None

    def _move_to(self, device: torch.device) -> None:
        if self._device != device and (self._device or self.current.steps):
            # Pyro draws a plate's rows on the plate's own device.
            self.resume(decoded(encoded(self.progress()), device) | {"passes": self.passes})
        self._device = device
