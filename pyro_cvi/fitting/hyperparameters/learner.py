"""One step of a model that has parameters: of q, of the parameters, and of q following them."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from pyro.infer.util import zero_grads
from torch import Tensor

from pyro_cvi.fitting.hyperparameters.adam import Adam
from pyro_cvi.fitting.hyperparameters.closed_form import conjugate_names, maximizers
from pyro_cvi.fitting.hyperparameters.following import followed
from pyro_cvi.fitting.hyperparameters.parameters import Parameters
from pyro_cvi.fitting.hyperparameters.quasi_newton import Curvature
from pyro_cvi.fitting.updates.advance import advance
from pyro_cvi.fitting.updates.gradient_window import GradientWindow
from pyro_cvi.fitting.updates.state import Settings, StepState
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.trace import Trace

_MAX_SWEEPS = 25  # of q at each value of the parameters
_LOOSEST, _INNER_SHARE = 0.3, 0.03  # q's tolerance, and its share of the parameters' step
_MAX_TRIALS = 12
_LONGEST_STEP = 2.0  # in unconstrained space, unless the parameter is itself larger
_ROUNDING = 30  # of the loss, in units of the parameters' precision
# Laplace's q does not maximize the loss, which so cannot judge the last steps of EM. In nats.
_LAPLACE_SLACK = 1.0
_CREEPING_STEPS = 5
_STILL_STEPS = 25  # over which the loss must stand still under the user's optimizer


@dataclass(frozen=True)
class Learning:
    """What the learner remembers between steps."""

    layout: tuple[Any, ...] = ()
    conjugate: tuple[str, ...] | None = None
    in_priors: tuple[str, ...] | None = None  # those of them that no noise reaches
    curvature: Curvature = Curvature()
    adam: Adam = Adam()
    losses: tuple[float, ...] = ()
    decrement: float = math.inf  # the length of the last step, in the ELBO's own curvature
    last: tuple[ElboEstimate, Tensor] | None = None  # an estimate and its gradient


Outcome = tuple[float, ElboEstimate, StepState, Learning]


def apply_optim(optim: Any, leaves: list[Tensor], gradients: Iterable[Tensor | None] = ()) -> None:
    """One step of the user's optimizer, on the leaves' ``grad`` and these of the ELBO."""
    for leaf, share in zip(leaves, gradients, strict=False):
        if share is not None:
            leaf.grad = -share.to(leaf) if leaf.grad is None else leaf.grad - share.to(leaf)
    try:
        optim(leaves)
    finally:
        zero_grads(leaves)


def noisy_update(
    parameters: Parameters,
    gradient: Tensor,
    optim: Any,
    control: StepState,
    learning: Learning,
    best: Mapping[str, Tensor] = {},
) -> tuple[StepState, Learning]:
    """One step of the user's optimizer or of ours, which the schedule is told of.

    Ours takes the parameters that have a ``best`` value straight there.
    """
    start = parameters.read()
    if optim is None:
        shares, ceiling = parameters.split(gradient), control.schedule.ceiling
        shares |= {name: torch.zeros_like(shares[name]) for name in best}
        learning = replace(
            learning,
            adam=learning.adam.after(shares, not control.schedule.is_cutting, parameters.strides),
        )
        moved = start + ceiling * parameters.flat(learning.adam.moves())
        parameters.write(parameters.flat(parameters.split(moved) | dict(best)) if best else moved)
        scatter = ceiling * learning.adam.scatter(shares)
    else:
        apply_optim(optim, list(parameters.tensors.values()), parameters.split(gradient).values())
        scatter = None
    pull = GradientWindow(gradient, gradient.square(), parameters.read() - start, scatter)
    return replace(control, schedule=control.schedule.pulled(pull)), learning


@dataclass(frozen=True)
class Learner:
    settings: Settings
    optim: Any
    retrace: Callable[[Collection[str]], Trace]  # with these parameters as latents
    replan: Callable[
        [ElboEstimate], ElboEstimate
    ]  # the same q, under the parameters' present values
    gradient: Callable[[Parameters, ElboEstimate], Tensor]  # of the ELBO, where there is noise
    follows: bool  # whether q follows a step of Adam or of the user's optimizer at once

    def step(
        self, estimate: ElboEstimate, control: StepState, learning: Learning, minibatch: bool
    ) -> Outcome:
        """The loss before the step, and all that follows it. A failure leaves the parameters."""
        parameters = Parameters.of(estimate.plan.trace)
        layout = tuple((name, tensor.shape) for name, tensor in parameters.tensors.items())
        learning = learning if layout == learning.layout else Learning(layout, adam=learning.adam)
        with parameters.restored_on_failure():
            if self.optim is None and not minibatch and not estimate.is_noisy:
                outcome = self._exact_step(parameters, estimate, control, learning)
                return self._unless_creeping(*outcome) if estimate.plan.induced else outcome
            blocks = zip(estimate.plan.blocks, estimate.factors, strict=True)
            # A q that has just been fitted to the batch would make the gradient overfit it too.
            unseen = {
                n: x for n, (block, x) in enumerate(blocks) if minibatch and not block.is_local
            }
            before, settings = estimate, replace(self.settings, tracks=self.optim is not None)
            loss, estimate, control = advance(estimate, control, settings, minibatch)
            is_before = len(unseen) == len(before.factors) and not before.is_noisy
            gradient = self.gradient(parameters, before if is_before else estimate.replace(unseen))
            learning, best = self._prior_maximizers(parameters, estimate, learning)
            control, learning = noisy_update(
                parameters, gradient, self.optim, control, learning, best
            )
            if minibatch or not self.follows:
                return loss, estimate, control, learning
            moved = followed(estimate, self.replan(estimate))
        if not estimate.is_noisy:
            losses = (*learning.losses[1 - _STILL_STEPS :], loss)
            still = len(losses) == _STILL_STEPS and max(losses) - min(losses) < self.settings.tol
            control = replace(control.forgetting_iterates(), converged=still)
            learning = replace(learning, losses=losses)
        return loss, moved, control, learning

    def _prior_maximizers(
        self, parameters: Parameters, estimate: ElboEstimate, learning: Learning
    ) -> tuple[Learning, Mapping[str, Tensor]]:
        """A prior variance, as in ARD, has an exact maximizer however noisy the rest is."""
        if self.optim is not None or estimate.plan.induced:
            return learning, {}
        if (names := learning.in_priors) is None:
            names = conjugate_names(estimate, parameters.tensors, self.retrace, in_priors=True)
        best = maximizers(estimate, names, self.retrace, in_priors=True) if names else None
        return replace(learning, in_priors=names), best or {}

    def _unless_creeping(
        self, loss: float, estimate: ElboEstimate, control: StepState, learning: Learning
    ) -> Outcome:
        """On separable classes a GP's variance grows for ever, until q can no longer settle.

        Then it is enough that the loss for each row stands still.
        """
        tol, losses = self.settings.tol, (*learning.losses[1 - _CREEPING_STEPS :], loss)
        rows = max(estimate.plan.blocks[n].latents[0].batch_size for n in estimate.plan.induced)
        rows = int(estimate.plan.ranks.total(rows))
        if len(losses) == _CREEPING_STEPS and losses[0] - estimate.loss() < tol * rows:
            is_unsettled = control.gradient_norm > max(tol, _INNER_SHARE * learning.decrement)
            control = replace(control, converged=control.converged or is_unsettled)
        return loss, estimate, control, replace(learning, losses=losses)

    def _settled(
        self, estimate: ElboEstimate, control: StepState, decrement: float
    ) -> tuple[float, ElboEstimate, StepState]:
        """The first loss, and q near its optimum: the nearer, the shorter the parameters' steps."""
        tol = max(self.settings.tol, min(_LOOSEST, _INNER_SHARE * decrement))
        settings, control, losses = (
            replace(self.settings, tol=tol),
            control.forgetting_iterates(),
            [],
        )
        steps = control.steps
        for _ in range(1 if self.settings.step_size else _MAX_SWEEPS):
            loss, estimate, control = advance(
                estimate, replace(control, steps=steps), settings, False
            )
            losses.append(loss)
            if control.converged or control.stalled or estimate.plan.is_one_step:
                break
        return (
            losses[0],
            estimate,
            replace(control, converged=control.converged or estimate.plan.is_one_step),
        )

    def _exact_step(
        self, parameters: Parameters, estimate: ElboEstimate, control: StepState, learning: Learning
    ) -> Outcome:
        """A quasi-Newton step on the ELBO at the best q for each value of the parameters."""
        steps = control.steps
        if learning.last and learning.last[0] is estimate:
            loss, gradient = estimate.loss(), learning.last[1]
        else:
            loss, estimate, control = self._settled(estimate, control, learning.decrement)
            gradient = parameters.gradient(estimate)
        if (conjugate := learning.conjugate) is None:
            conjugate = conjugate_names(estimate, parameters.tensors, self.retrace)
        start, best = (
            parameters.read(),
            maximizers(estimate, conjugate, self.retrace) if conjugate else None,
        )
        closed = parameters.flat(best or {}, math.nan) - start
        units = parameters.units()
        direction = learning.curvature.direction(gradient, closed, units)
        decrement = math.sqrt(max(0.0, float(direction @ gradient)))
        if learning.curvature.pairs or not best:
            direction = direction / (
                direction.abs() / start.abs().clamp(min=_LONGEST_STEP)
            ).max().clamp(min=1)
        learning = replace(learning, conjugate=conjugate, decrement=decrement, last=None)
        control, level = replace(control, steps=steps), estimate.loss()
        rounding = _ROUNDING * parameters.eps * (1 + abs(level))
        for _ in range(_MAX_TRIALS if decrement else 0):
            parameters.write(start + direction)
            step, trial = (
                parameters.read() - start,
                self._tried(parameters, estimate, control, decrement),
            )
            if trial:
                moved, after, later = trial
                # Below the rounding of the loss, the two slopes still tell whether the step gained.
                gain = level - moved.loss()
                if estimate.plan.method.expectation == "laplace" and abs(gain) < _LAPLACE_SLACK:
                    gain = float(step @ (gradient + later)) / 2
                if gain > rounding or (gain > -rounding and step @ (gradient + later) >= 0):
                    curvature = learning.curvature.after(
                        step, gradient, later, closed.isnan() * units
                    )
                    still = max(decrement, gain) < self.settings.tol or (
                        step @ gradient < rounding and gain <= 0
                    )
                    after = replace(after, converged=after.converged and bool(still))
                    return (
                        loss,
                        moved,
                        after,
                        replace(learning, curvature=curvature, last=(moved, later)),
                    )
            direction = direction / 4
        # No step gains, even one so short that q alone would have shown its gain.
        parameters.write(start)
        _, estimate, control = self._settled(self.replan(estimate), control, 0.0)
        done = not learning.curvature.pairs and control.converged
        return (
            loss,
            estimate,
            replace(control, converged=done),
            replace(learning, curvature=Curvature()),
        )

    def _tried(
        self, parameters: Parameters, old: ElboEstimate, control: StepState, decrement: float
    ) -> tuple[ElboEstimate, StepState, Tensor] | None:
        try:
            with old.plan.ranks.together():
                moved = followed(old, self.replan(old))
                _, moved, control = self._settled(moved, control, decrement)
                return moved, control, parameters.gradient(moved)
        except (ValueError, torch.linalg.LinAlgError):
            return None  # the model rejects these values
