"""The engine's side of a GPyTorch objective. Its likelihood is traced as a Pyro program of f."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyro
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import constraints

from pyro_cvi.compiler.planning.method import Method
from pyro_cvi.compiler.planning.plan import Options, Plan
from pyro_cvi.errors import OptionError, UnsupportedError
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.factors.gaussian.induced import InducedGaussian, Inducing
from pyro_cvi.fitting.adapter import GuideAdapter, GuideFacts, ModelRun
from pyro_cvi.fitting.initialization.given_start import initialized
from pyro_cvi.guides.gpytorch.likelihoods import OwnExpectation, averages_forward, observed
from pyro_cvi.guides.gpytorch.sparse import Marginals, SparseGP
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.parameters import Parameter
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.randomness import has_drawn, random_state
from pyro_cvi.tracing.supports import REAL
from pyro_cvi.tracing.trace import DECLARED, Trace
from pyro_cvi.utils.numerics import Workspace
from pyro_cvi.utils.ranks.aligning import align_in_place
from pyro_cvi.utils.ranks.base import ALONE, Ranks

# The names of the sites in the traced program.
LATENT = "f"
TARGETS = "y"
PRIORS = "priors and added losses"


@dataclass(frozen=True)
class ModelCall:
    """The ``model`` of a program for a GPyTorch objective: the module, and how this call uses it.

    The program's arguments are the inputs and the targets, and its keywords the module's.
    """

    module: Any
    likelihood_kwargs: Mapping[str, Any]
    learns: bool = False  # whether the engine is to step the other parameters too
    has_loader: bool = False  # whether each step gets another batch

    def __call__(self, x: Tensor, /, **kwargs: Any) -> Any:
        return self.module(x, **kwargs)


@dataclass(frozen=True)
class _Objective:
    """A Pyro model whose ELBO is ``num_data`` times the sum of the user's ``VariationalELBO``."""

    mll: Any
    marginals: Marginals
    call: ModelCall
    rows: int  # in the batches of all ranks
    expectation: OwnExpectation | None = None  # if the likelihood computes its own

    @property
    def scale(self) -> float:
        """The number of rows of the data that each row of the batch stands for."""
        return self.mll.num_data / self.rows

    def _priors_and_added_losses(self) -> Tensor:
        """Return the parameters' log prior, less ``num_data`` times the model's added losses.

        GPyTorch counts these once for each model of a batch, and so does this scalar.
        """
        mll = self.mll
        total = self.marginals.like.new_zeros(self.marginals.batch_shape[:-1])
        for _, module, prior, closure, _ in mll.named_priors():
            total = total + prior.log_prob(closure(module)).sum()
        for term in mll.model.added_loss_terms():
            total = total - mll.num_data * term.loss()
        return total.sum()

    def __call__(self, x: Tensor, y: Tensor, /, **kwargs: Any) -> None:
        """Sample f and add the priors. Observe y too, unless the likelihood has its own term."""
        like = self.marginals.like
        event_dim = len(self.marginals.event_shape)
        shape = tuple(like.shape)
        latent = Latent(
            LATENT, shape, event_dim, constraints.real, REAL, shape, like.dtype, like.device
        )
        declared: Any = {DECLARED: (replace(latent, tempering=self.mll.beta), like)}
        f = pyro.sample(LATENT, self.marginals, infer=declared)
        log_factor = self._priors_and_added_losses()
        with like.device:  # Pyro would move the factor to the default device
            pyro.factor(PRIORS, log_factor)
        if self.expectation is None:
            fn, y = observed(self.mll.likelihood, f, event_dim, y, self.call.likelihood_kwargs)
            with poutine.scale(scale=self.scale):
                pyro.sample(TARGETS, fn, obs=y)


def objective_of(plan: Plan) -> _Objective:
    """Return the objective from which the plan was traced."""
    objective = plan.trace.program.model
    assert isinstance(objective, _Objective)
    return objective


class GPyTorchAdapter(GuideAdapter):
    """Reads and writes the variational distribution of a GPyTorch model."""

    def __init__(self, mll: Any, model: Any, ranks: Ranks) -> None:
        self.mll = mll
        self.model = model
        self.gp = SparseGP(mll.model, ranks)
        self.is_initialized = False

    def _named_parameters(self) -> list[tuple[str, Tensor]]:
        """Return the parameters of the objective, and then of the module that is called."""
        return [*self.mll.named_parameters(), *self.model.named_parameters("outer")]

    def _align(self, program: Program) -> None:
        """Refuse a call that cannot be sharded, and give all ranks the same parameters."""
        if any(isinstance(arg, Tensor) and arg.requires_grad for arg in program.args):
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
        """Return the parameters that require a gradient, apart from those that hold q."""
        variational_ids = set(map(id, self.gp.stored.tensors))
        return {
            name: Parameter(leaf, leaf.detach(), None)
            for name, leaf in self._named_parameters()
            if leaf.requires_grad and id(leaf) not in variational_ids
        }

    def _objective(self, program: Program) -> _Objective:
        """Evaluate the prior at the program's inputs, and make the objective on its batch."""
        call = program.model.call if isinstance(program.model, _Objective) else program.model
        assert isinstance(call, ModelCall)
        x, y = program.args
        ranks = program.ranks
        likelihood = self.mll.likelihood
        with torch.set_grad_enabled(call.learns or torch.is_grad_enabled()):
            marginals = self.gp.at(
                lambda: call(x, **program.kwargs), repairs=not program.is_read_only
            )
        input_rows, output_rows = ranks.gathered(marginals.rows, marginals.batch_shape[-1])
        marginals.rows = int(sum(input_rows))
        rows = int(sum(output_rows))
        if ranks.count > 1 and rows > self.mll.num_data:
            raise OptionError(
                f"The ranks have {rows} rows in their batches, but num_data is only "
                f"{self.mll.num_data}. It must count the rows of all ranks."
            )
        objective = _Objective(self.mll, marginals, call, rows)
        if averages_forward(likelihood):
            return objective
        is_multitask = bool(marginals.event_shape)
        expectation = OwnExpectation(
            likelihood, y, call.likelihood_kwargs, objective.scale, marginals.like, is_multitask
        )
        return replace(objective, expectation=expectation)

    def runs(self, program: Program, promoted: Collection[str]) -> Iterator[ModelRun]:
        """Yield the only run, which is of the objective on the program's batch."""
        if promoted:
            raise UnsupportedError("A GPyTorch model has no pyro.param to trace as a latent.")
        if program.ranks is not ALONE:
            self._align(program)
        before = random_state()
        objective = self._objective(program)
        review = partial(self._review, objective, before)
        yield ModelRun(replace(program, model=objective), Latent.origin, review, is_hidden=True)

    def _review(self, objective: _Objective, before: list[Tensor], trace: Trace) -> GuideFacts:
        """Return what the GP adds to the likelihood's trace, or raise if that has other latents.

        ``before`` is the random state from before the prior was evaluated.
        """
        other_latents = trace.latents.keys() - {LATENT}
        if other_latents:
            name = next(iter(other_latents))
            raise UnsupportedError(
                f"The likelihood samples the latent '{name}', for which there is no guide here. "
                "Use a gpytorch.models.PyroGP with pyro_cvi.CVI."
            )
        call = objective.call
        marginals = objective.marginals
        if objective.expectation:
            objective.expectation.run_once()
        parameters = self.parameters() if call.learns else {}
        return GuideFacts(
            parameters,
            random=has_drawn(before) or (call.has_loader and objective.scale > 1),
            scale=objective.scale,
            sharded_sites={LATENT, TARGETS},
            workspace=Workspace(marginals.like.device),
            strides=marginals.strides(parameters),
        )

    def options(self, trace: Trace, method: Method) -> Options:
        return Options({LATENT: Gaussian.key}, method=method, structures={LATENT: Inducing})

    def factor_terms(self, plan: Plan) -> dict[int, OwnExpectation]:
        expectation = objective_of(plan).expectation
        return {0: expectation} if expectation else {}

    @torch.no_grad()
    def estimate(self, plan: Plan) -> ElboEstimate:
        follows = not plan.trace.program.is_read_only
        factor = objective_of(plan).marginals.factor(follows, plan.trace.is_batch)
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
