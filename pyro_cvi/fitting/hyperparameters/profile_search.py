"""An exact step of the parameters, on the ELBO at the best q for each of their values.

At q's optimum, the ELBO's gradient at a fixed q is also the gradient of that profile. So nothing is
differentiated through a solver.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from pyro_cvi.fitting import stopping
from pyro_cvi.fitting.hyperparameters.closed_form import conjugate_names, maximizers
from pyro_cvi.fitting.hyperparameters.following import followed
from pyro_cvi.fitting.hyperparameters.learning import Learned, Learning, ModelAccess
from pyro_cvi.fitting.hyperparameters.parameters import Parameters
from pyro_cvi.fitting.hyperparameters.quasi_newton import ClosedForms, Curvature
from pyro_cvi.fitting.updates.advance import Stepped, advance
from pyro_cvi.fitting.updates.state import Settings, StepContext, StepState
from pyro_cvi.messages.estimate import ElboEstimate

_MAX_SWEEPS = 25  # of q at each value of the parameters, which bounds the cost of one trial
# q's tolerance is this share of the parameters' step, so that its error does not steer them.
_INNER_SHARE = 0.03
_LOOSEST_TOL = 0.3  # for q, however long the parameters' steps are
_SHORTENING = 4  # a step that does not gain is divided by this, since each trial is costly
_MAX_TRIALS = 12  # the last is then about as short as float32 can resolve
# The limit on a coordinate's step in unconstrained space, unless the coordinate is itself larger.
# It keeps a poor estimate of the curvature from sending a scale to where it overflows.
_LONGEST_STEP = 2.0
_ROUNDING = 30  # the relative rounding of the loss, in units of the parameters' precision
# In nats. A q that does not maximize the ELBO, as Laplace's does not, cannot judge smaller gains.
_UNJUDGED_GAIN = 1.0


@dataclass(frozen=True)
class ProfileSearch:
    """A quasi-Newton step of the parameters, with a line search that refits q at each trial."""

    settings: Settings
    model: ModelAccess
    parameters: Parameters

    def step(self, estimate: ElboEstimate, state: StepState, learning: Learning) -> Learned:
        """Move the parameters in place, and return the q that has followed them."""
        learned = self._search(estimate, state, learning)
        if not estimate.plan.with_tied_sites:
            return learned
        loss, estimate, state, learning = learned
        losses = (*learning.losses[1 - stopping.CREEPING_STEPS :], loss)
        tol = self.settings.tol
        q_tol = max(tol, _INNER_SHARE * learning.decrement)
        state = stopping.unless_creeping(state, estimate, losses, tol, q_tol)
        return Learned(loss, estimate, state, replace(learning, losses=losses))

    def _refitted(self, estimate: ElboEstimate, state: StepState, decrement: float) -> Stepped:
        """Sweep q towards its optimum, and return that with the loss before the first sweep.

        The shorter the parameters' step ``decrement``, the tighter the tolerance. All the sweeps
        count as one step.
        """
        tol = max(self.settings.tol, min(_LOOSEST_TOL, _INNER_SHARE * decrement))
        settings = replace(self.settings, tol=tol)
        steps = state.steps
        max_sweeps = 1 if settings.step_size else _MAX_SWEEPS
        state = state.forgetting_iterates()
        losses = []
        for _ in range(max_sweeps):
            state = replace(state, steps=steps)
            loss, estimate, state = advance(estimate, state, settings, StepContext())
            losses.append(loss)
            if stopping.is_over(state) or estimate.plan.is_one_step:
                break
        return Stepped(losses[0], estimate, stopping.after_refit(state, estimate.plan))

    def _trial(
        self, old: ElboEstimate, state: StepState, decrement: float
    ) -> tuple[ElboEstimate, StepState, Tensor]:
        """Refit q to the parameters' present values, and return it with its state and gradient."""
        moved = followed(old, self.model.replan(old))
        _, moved, state = self._refitted(moved, state, decrement)
        return moved, state, self.parameters.gradient(moved)

    def _closed_forms(self, estimate: ElboEstimate, names: tuple[str, ...]) -> ClosedForms | None:
        """Return the moves of the named parameters to their maximizers, or None if one has none."""
        best = maximizers(estimate, names, self.model.retrace) if names else None
        if not best:
            return None
        parameters = self.parameters
        move = parameters.flat(best) - parameters.read()
        is_known = parameters.flat({name: ~value.isnan() for name, value in best.items()}).bool()
        return ClosedForms(move.where(is_known, 0.0), is_known)

    def _search(self, estimate: ElboEstimate, state: StepState, learning: Learning) -> Learned:
        """Refit q, choose a direction for the parameters, and shorten it until the ELBO gains."""
        parameters = self.parameters
        steps = state.steps
        if learning.last and learning.last[0] is estimate:
            loss = estimate.loss()
            gradient = learning.last[1]
        else:
            loss, estimate, state = self._refitted(estimate, state, learning.decrement)
            gradient = parameters.gradient(estimate)
        state = replace(state, steps=steps)

        conjugate = learning.conjugate
        if conjugate is None:
            conjugate = conjugate_names(estimate, parameters.tensors, self.model.retrace)
        start = parameters.read()
        units = parameters.units()
        found = self._closed_forms(estimate, conjugate)
        closed = found or ClosedForms.none_like(start)
        direction = learning.curvature.direction(gradient, closed, units)
        decrement = math.sqrt(max(0.0, float(direction @ gradient)))
        # A first step with closed forms is trusted at any length.
        if learning.curvature.pairs or not found:
            excess = direction.abs() / start.abs().clamp(min=_LONGEST_STEP)
            direction = direction / excess.max().clamp(min=1)
        learning = replace(learning, conjugate=conjugate, decrement=decrement, last=None)

        start_loss = estimate.loss()
        rounding = _ROUNDING * parameters.eps * (1 + abs(start_loss))
        max_trials = _MAX_TRIALS if decrement else 0
        for _ in range(max_trials):
            parameters.write(start + direction)
            step = parameters.read() - start  # as the parameters' own type has rounded it
            direction = direction / _SHORTENING
            trial = estimate.plan.ranks.attempt(partial(self._trial, estimate, state, decrement))
            if trial is None:  # the model rejects these values
                continue
            moved, new_state, new_gradient = trial
            gain = start_loss - moved.loss()
            # Below the rounding of the loss, the two slopes still tell whether the step gained.
            gain_by_slopes = step @ (gradient + new_gradient) / 2
            if not estimate.plan.method.maximizes_elbo and abs(gain) < _UNJUDGED_GAIN:
                gain = float(gain_by_slopes)
            has_gained = gain > rounding or (gain > -rounding and gain_by_slopes >= 0)
            if not has_gained:
                continue
            other_units = ~closed.is_known * units
            curvature = learning.curvature.after(step, gradient, new_gradient, other_units)
            is_short = max(decrement, gain) < self.settings.tol
            is_negligible = is_short or bool(step @ gradient < rounding and gain <= 0)
            new_state = stopping.after_parameter_step(new_state, is_negligible)
            learning = replace(learning, curvature=curvature, last=(moved, new_gradient))
            return Learned(loss, moved, new_state, learning)

        # No step gains, even one so short that q alone would have shown its gain. That ends the
        # fit, unless the direction came from a curvature that may be stale.
        parameters.write(start)
        _, estimate, state = self._refitted(self.model.replan(estimate), state, 0.0)
        state = stopping.after_parameter_step(state, not learning.curvature.pairs)
        return Learned(loss, estimate, state, replace(learning, curvature=Curvature()))
