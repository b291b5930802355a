"""One step of a model that has parameters: of q, of the parameters, and of q following them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from pyro.infer.util import zero_grads
from torch import Tensor

from pyro_cvi.compiler.planning.costs import PER_PARAMETER
from pyro_cvi.fitting import stopping
from pyro_cvi.fitting.hyperparameters.closed_form import conjugate_names, maximizers
from pyro_cvi.fitting.hyperparameters.following import followed
from pyro_cvi.fitting.hyperparameters.learning import Learned, Learning, ModelAccess
from pyro_cvi.fitting.hyperparameters.parameters import Parameters
from pyro_cvi.fitting.hyperparameters.profile_search import ProfileSearch
from pyro_cvi.fitting.updates.advance import advance
from pyro_cvi.fitting.updates.gradient_window import GradientWindow
from pyro_cvi.fitting.updates.state import Settings, StepContext, StepState
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.utils import work

_PASSES_PER_UPDATE = 20  # for counting work: how often a noisy update maps each coordinate


def apply_optim(optim: Any, leaves: list[Tensor], gradients: Iterable[Tensor | None] = ()) -> None:
    """Step the user's optimizer on the leaves, and then clear their ``grad``.

    ``gradients`` has the ELBO's gradient in each leaf, which is first subtracted from its ``grad``.
    """
    for leaf, gradient in zip(leaves, gradients, strict=False):
        if gradient is None:
            continue
        if leaf.grad is None:
            leaf.grad = -gradient.to(leaf)
        else:
            leaf.grad = leaf.grad - gradient.to(leaf)
    work.add(PER_PARAMETER * len(leaves))
    try:
        optim(leaves)
    finally:
        zero_grads(leaves)


def noisy_update(
    parameters: Parameters,
    gradient: Tensor,
    optim: Any,
    state: StepState,
    learning: Learning,
    best: Mapping[str, Tensor] = {},
) -> tuple[StepState, Learning]:
    """Move the parameters by the user's optimizer or else by our Adam, and tell the schedule.

    ``gradient`` is the ELBO's, of shape ``(P,)``. Without an optimizer of the user's, the
    parameters that have a ``best`` unconstrained value are set to it.
    """
    start = parameters.read()
    shares = parameters.split(gradient)
    work.add(PER_PARAMETER * len(shares), _PASSES_PER_UPDATE * len(gradient))
    scatter = None
    if optim is None:
        ceiling = state.schedule.ceiling
        shares |= {name: torch.zeros_like(shares[name]) for name in best}
        adam = learning.adam.after(shares, not state.schedule.is_cutting, parameters.strides)
        learning = replace(learning, adam=adam)
        moved = start + ceiling * parameters.flat(adam.moves())
        if best:
            moved = parameters.flat(parameters.split(moved) | dict(best))
        parameters.write(moved)
        scatter = ceiling * adam.scatter(shares)
    else:
        apply_optim(optim, list(parameters.tensors.values()), shares.values())
    window = GradientWindow(gradient, gradient.square(), parameters.read() - start, scatter)
    return replace(state, schedule=state.schedule.pulled(window)), learning


@dataclass(frozen=True)
class Learner:
    """Steps q and the model's parameters together."""

    settings: Settings
    optim: Any  # the user's, or None
    model: ModelAccess
    follows_at_once: bool  # whether q follows a gradient step now, and not in the next step

    def step(
        self, estimate: ElboEstimate, state: StepState, learning: Learning, is_minibatch: bool
    ) -> Learned:
        """Step q, and move the parameters in place. If the step fails, they are left as they were.

        The step is a line search if nothing is noisy and the user has given no optimizer, and
        otherwise a gradient step.
        """
        parameters = Parameters.of(estimate.plan.trace)
        layout = tuple((name, tensor.shape) for name, tensor in parameters.tensors.items())
        if layout != learning.layout:
            learning = Learning(layout, adam=learning.adam)
        with parameters.restored_on_failure():
            if self.optim is None and not is_minibatch and not estimate.is_noisy:
                search = ProfileSearch(self.settings, self.model, parameters)
                return search.step(estimate, state, learning)
            return self._gradient_step(parameters, estimate, state, learning, is_minibatch)

    def _gradient_step(
        self,
        parameters: Parameters,
        before: ElboEstimate,
        state: StepState,
        learning: Learning,
        is_minibatch: bool,
    ) -> Learned:
        """Take one step of q, and then one of Adam or of the user's optimizer."""
        context = StepContext(is_minibatch, is_tracking=self.optim is not None)
        loss, after, state = advance(before, state, self.settings, context)
        gradient = self.model.gradient(parameters, _unfitted(before, after, is_minibatch))
        learning, best = self._prior_maximizers(parameters, after, learning)
        state, learning = noisy_update(parameters, gradient, self.optim, state, learning, best)
        if is_minibatch or not self.follows_at_once:
            return Learned(loss, after, state, learning)
        moved = followed(after, self.model.replan(after))
        if not after.is_noisy:
            losses = (*learning.losses[1 - stopping.STILL_STEPS :], loss)
            state = state.forgetting_iterates()
            state = stopping.after_optimizer_step(state, losses, self.settings.tol)
            learning = replace(learning, losses=losses)
        return Learned(loss, moved, state, learning)

    def _prior_maximizers(
        self, parameters: Parameters, estimate: ElboEstimate, learning: Learning
    ) -> tuple[Learning, Mapping[str, Tensor]]:
        """Return the best values of the parameters that only global priors read.

        A prior variance, as in ARD, has an exact maximizer however noisy the rest is. The
        ``Learning`` that is returned with the values remembers which parameters these are.
        """
        if self.optim is not None or estimate.plan.with_tied_sites:
            return learning, {}
        retrace = self.model.retrace
        names = learning.in_priors
        if names is None:
            names = conjugate_names(estimate, parameters.tensors, retrace, in_priors=True)
        best = maximizers(estimate, names, retrace, in_priors=True) if names else None
        return replace(learning, in_priors=names), best or {}


def _unfitted(before: ElboEstimate, after: ElboEstimate, is_minibatch: bool) -> ElboEstimate:
    """Return the estimate at which to differentiate, given those before and after the step of q.

    It is ``after``, but on a minibatch with the global factors of ``before``. A q that has just
    been fitted to the batch would make the gradient overfit it too.
    """
    if after.origin is not None:
        return after.origin
    blocks = before.plan.blocks
    old_factors = {}
    if is_minibatch:
        for block_index, block in enumerate(blocks):
            if not block.is_local:
                old_factors[block_index] = before.factors[block_index]
    if len(old_factors) == len(blocks) and not before.is_noisy:
        return before
    return after.replace(old_factors)
