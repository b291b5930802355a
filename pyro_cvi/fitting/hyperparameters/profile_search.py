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

_MAX_SWEEPS = 25  # of q at each value of the parameters
# q's tolerance is this share of the parameters' step, so that its error does not steer them.
_INNER_SHARE = 0.03
_LOOSEST_TOL = 0.3  # for q, however long the parameters' steps are
_MAX_TRIALS, _SHORTENING = 12, 4  # of a step that does not gain
_LONGEST_STEP = 2.0  # in unconstrained space, unless the parameter is itself larger
_ROUNDING = 30  # of the loss, in units of the parameters' precision
# Nats. A q that does not maximize the loss, as Laplace's does not, cannot judge smaller gains.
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
        """The first loss, and q near its optimum: the nearer, the shorter the parameters' steps.

        All the sweeps count as one step.
        """
        tol = max(self.settings.tol, min(_LOOSEST_TOL, _INNER_SHARE * decrement))
        settings, steps = replace(self.settings, tol=tol), state.steps
        state = state.forgetting_iterates()
        losses = []
        for _ in range(1 if settings.step_size else _MAX_SWEEPS):
            state = replace(state, steps=steps)
            loss, estimate, state = advance(estimate, state, settings, StepContext())
            losses.append(loss)
            if stopping.is_over(state) or estimate.plan.is_one_step:
                break
        return Stepped(losses[0], estimate, stopping.after_refit(state, estimate.plan))

    def _trial(
        self, old: ElboEstimate, state: StepState, decrement: float
    ) -> tuple[ElboEstimate, StepState, Tensor]:
        """The best q and the gradient under the parameters' present values."""
        moved = followed(old, self.model.replan(old))
        _, moved, state = self._refitted(moved, state, decrement)
        return moved, state, self.parameters.gradient(moved)

    def _closed_forms(self, estimate: ElboEstimate, names: tuple[str, ...]) -> ClosedForms | None:
        """The moves of the named parameters to their maximizers, if all of them have one."""
        best = maximizers(estimate, names, self.model.retrace) if names else None
        if not best:
            return None
        parameters = self.parameters
        move = parameters.flat(best) - parameters.read()
        is_known = parameters.flat({name: ~value.isnan() for name, value in best.items()}).bool()
        return ClosedForms(move.where(is_known, 0.0), is_known)

    def _search(self, estimate: ElboEstimate, state: StepState, learning: Learning) -> Learned:
        parameters, steps = self.parameters, state.steps
        if learning.last and learning.last[0] is estimate:
            loss, gradient = estimate.loss(), learning.last[1]
        else:
            loss, estimate, state = self._refitted(estimate, state, learning.decrement)
            gradient = parameters.gradient(estimate)
        state = replace(state, steps=steps)
        conjugate = learning.conjugate
        if conjugate is None:
            conjugate = conjugate_names(estimate, parameters.tensors, self.model.retrace)
        start, units = parameters.read(), parameters.units()
        found = self._closed_forms(estimate, conjugate)
        closed = found or ClosedForms.none_like(start)
        direction = learning.curvature.direction(gradient, closed, units)
        decrement = math.sqrt(max(0.0, float(direction @ gradient)))
        if learning.curvature.pairs or not found:
            excess = direction.abs() / start.abs().clamp(min=_LONGEST_STEP)
            direction = direction / excess.max().clamp(min=1)
        learning = replace(learning, conjugate=conjugate, decrement=decrement, last=None)
        level = estimate.loss()
        rounding = _ROUNDING * parameters.eps * (1 + abs(level))
        for _ in range(_MAX_TRIALS if decrement else 0):
            parameters.write(start + direction)
            step, direction = parameters.read() - start, direction / _SHORTENING
            trial = estimate.plan.ranks.attempt(partial(self._trial, estimate, state, decrement))
            if trial is None:  # the model rejects these values
                continue
            moved, later_state, later = trial
            # Below the rounding of the loss, the two slopes still tell whether the step gained.
            gain, by_slopes = level - moved.loss(), step @ (gradient + later) / 2
            if not estimate.plan.method.maximizes_elbo and abs(gain) < _UNJUDGED_GAIN:
                gain = float(by_slopes)
            if not (gain > rounding or (gain > -rounding and by_slopes >= 0)):
                continue
            curvature = learning.curvature.after(step, gradient, later, ~closed.is_known * units)
            is_short = max(decrement, gain) < self.settings.tol
            is_negligible = is_short or bool(step @ gradient < rounding and gain <= 0)
            later_state = stopping.after_parameter_step(later_state, is_negligible)
            learning = replace(learning, curvature=curvature, last=(moved, later))
            return Learned(loss, moved, later_state, learning)
        # No step gains, even one so short that q alone would have shown its gain. That ends the
        # fit, unless the direction came from a curvature that may be stale.
        parameters.write(start)
        _, estimate, state = self._refitted(self.model.replan(estimate), state, 0.0)
        state = stopping.after_parameter_step(state, not learning.curvature.pairs)
        return Learned(loss, estimate, state, replace(learning, curvature=Curvature()))
