"""The engine's side of a GPyTorch objective. Its likelihood is traced as a Pyro program of f."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pyro
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import constraints

from pyro_cvi.compiler.planning.blocks import GAUSSIAN, INDUCING
from pyro_cvi.compiler.planning.method import Method
from pyro_cvi.compiler.planning.plan import Options, Plan
from pyro_cvi.errors import OptionError, UnsupportedError
from pyro_cvi.factors.gaussian.induced import InducedGaussian
from pyro_cvi.fitting.hyperparameters.parameters import Parameters
from pyro_cvi.fitting.initialization.given_start import initialized
from pyro_cvi.guides.gpytorch.likelihoods import OwnExpectation, averages_forward, observed
from pyro_cvi.guides.gpytorch.sparse import Marginals, SparseGP
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.parameters import Parameter
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.randomness import has_drawn, random_state
from pyro_cvi.tracing.supports import REAL
from pyro_cvi.tracing.trace import DECLARED, Trace, trace_model
from pyro_cvi.utils.numerics import Workspace
from pyro_cvi.utils.ranks.aligning import align_in_place
from pyro_cvi.utils.ranks.base import ALONE, Ranks

LATENT, TARGETS, PRIORS = "f", "y", "priors and added losses"


@dataclass(frozen=True)
class _Objective:
    """``num_data`` times the sum of what the user's ``VariationalELBO`` returns."""

    mll: Any
    marginals: Marginals
    likelihood_kwargs: Mapping[str, Any]
    rows: int  # in the batches of all ranks

    @property
    def scale(self) -> float:
        return self.mll.num_data / self.rows

    def _others(self) -> Tensor:
        """GPyTorch counts them once for each model of a batch."""
        mll, total = self.mll, self.marginals.like.new_zeros(self.marginals.batch_shape[:-1])
        for _, module, prior, closure, _ in mll.named_priors():
            total = total + prior.log_prob(closure(module)).sum()
        for term in mll.model.added_loss_terms():
            total = total - mll.num_data * term.loss()
        return total.sum()

    def __call__(self, x: Tensor, y: Tensor, /, **kwargs: Any) -> None:
        like, event_dim = self.marginals.like, len(self.marginals.event_shape)
        shape = tuple(like.shape)
        latent = Latent(
            LATENT, shape, event_dim, constraints.real, REAL, shape, like.dtype, like.device
        )
        declared: Any = {DECLARED: (replace(latent, tempering=self.mll.beta), like)}
        f = pyro.sample(LATENT, self.marginals, infer=declared)
        others = self._others()
        with like.device:  # Pyro would move the factor to the default device
            pyro.factor(PRIORS, others)
        if averages_forward(self.mll.likelihood):
            fn, y = observed(self.mll.likelihood, f, event_dim, y, self.likelihood_kwargs)
            with poutine.scale(scale=self.scale):
                pyro.sample(TARGETS, fn, obs=y)


def objective_of(plan: Plan) -> _Objective:
    objective = plan.trace.program.model
    assert isinstance(objective, _Objective)
    return objective


class GPyTorchAdapter:
    """A program's arguments are the inputs and the targets, and its keywords the model's."""

    def __init__(self, mll: Any, model: Any, ranks: Ranks) -> None:
        self.mll, self.model, self.gp = mll, model, SparseGP(mll.model, ranks)
        self.likelihood_kwargs: Mapping[str, Any] = {}
        self.learns = False  # whether the engine is to step the other parameters too
        self.follows, self.is_initialized = True, False

    def _named_parameters(self) -> list[tuple[str, Tensor]]:
        return [*self.mll.named_parameters(), *self.model.named_parameters("outer")]

    def _align(self, program: Program) -> None:
        if any(isinstance(x, Tensor) and x.requires_grad for x in program.args):
            raise UnsupportedError(
                "The inputs require a gradient, which cannot be summed over ranks. Put whatever "
                "computes them into a module around the GP, and pass that as model=."
            )
        if len(set(program.ranks.gathered(self.mll.num_data)[0])) > 1:
            raise OptionError("num_data differs between the ranks. Give each the rows of all.")
        started = {
            "variational_params_initialized": self.gp.strategy.variational_params_initialized
        }
        align_in_place(program.ranks, dict(self._named_parameters()) | started)

    def parameters(self) -> dict[str, Parameter]:
        held, named = set(map(id, self.gp.stored.tensors)), self._named_parameters()
        learnable = ((name, x) for name, x in named if x.requires_grad and id(x) not in held)
        return {name: Parameter(leaf, leaf.detach(), None) for name, leaf in learnable}

    def trace(self, program: Program, promoted: Collection[str] = ()) -> Trace:
        if program.ranks is not ALONE:
            self._align(program)
        before = random_state()
        with torch.set_grad_enabled(self.learns or torch.is_grad_enabled()):
            marginals = self.gp.at(lambda: self.model(program.args[0], **program.kwargs))
        marginals.rows, rows = (
            int(sum(x)) for x in program.ranks.gathered(marginals.rows, marginals.batch_shape[-1])
        )
        if program.ranks.count > 1 and rows > self.mll.num_data:
            raise OptionError(
                f"The ranks have {rows} rows in their batches, but num_data is only "
                f"{self.mll.num_data}. It must count the rows of all ranks."
            )
        objective = _Objective(self.mll, marginals, self.likelihood_kwargs, rows)
        with poutine.block():
            trace = trace_model(replace(program, model=objective), Latent.origin, (), False)
        for name in trace.latents.keys() - {LATENT}:
            raise UnsupportedError(
                f"The likelihood samples the latent '{name}', for which there is no guide here. "
                "Use a gpytorch.models.PyroGP with pyro_cvi.CVI."
            )
        trace.parameters = self.parameters() if self.learns else {}
        trace.sharded_sites = {LATENT, TARGETS}
        trace.strides = marginals.strides(trace.parameters)
        trace.random, trace.scale = has_drawn(before), objective.scale
        trace.workspace = Workspace(marginals.like.device)
        return trace

    def options(self, trace: Trace, method: Method) -> Options:
        return Options({LATENT: GAUSSIAN}, method=method, structures={LATENT: INDUCING})

    def held_blocks(self, trace: Trace) -> None:
        """None, since the options already give the plan the GP's own block."""

    def gives_way(self, trace: Trace, refusal: UnsupportedError) -> bool:
        return False

    def accepts(self, plan: Plan) -> bool:
        """Always, once it has the term of a likelihood that computes its own expectation."""
        trace = plan.trace
        if not averages_forward(likelihood := self.mll.likelihood):
            objective, y = objective_of(plan), trace.program.args[1]
            like, is_multitask = objective.marginals.like, bool(objective.marginals.event_shape)
            kwargs, scale = objective.likelihood_kwargs, objective.scale
            plan.outside = {0: OwnExpectation(likelihood, y, kwargs, scale, like, is_multitask)}
            trace.roles[TARGETS] = "observed"
            plan.handling[TARGETS] = "quadrature", "by the likelihood's own expected_log_prob"
        return True

    @torch.no_grad()
    def estimate(self, plan: Plan, follows: bool = False) -> ElboEstimate:
        factor = objective_of(plan).marginals.factor(self.follows, plan.trace.is_batch)
        if isinstance(own := plan.outside.get(0), OwnExpectation):
            own.value(factor)
            plan.trace.random |= own.is_random
        return ElboEstimate(plan, [factor])

    @torch.no_grad()
    def initialize(self, estimate: ElboEstimate) -> ElboEstimate | None:
        if self.is_initialized:
            return None
        self.is_initialized = True
        return initialized(estimate, {0})

    def carried(self, estimate: ElboEstimate, plan: Plan) -> ElboEstimate:
        factor = estimate.factors[0]
        assert isinstance(factor, InducedGaussian)
        return ElboEstimate(plan, [objective_of(plan).marginals.carried(factor)])

    def keep(self, estimate: ElboEstimate) -> bool:
        factor = estimate.factors[0]
        assert isinstance(factor, InducedGaussian)
        objective_of(estimate.plan).marginals.writer(factor)()
        return True

    def gradient(self, parameters: Parameters, estimate: ElboEstimate) -> Tensor:
        return parameters.gradient(estimate)
