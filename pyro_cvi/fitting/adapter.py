"""What the engine asks of a guide. An adapter reads and writes q, and never traces or plans."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.method import Method
from pyro_cvi.compiler.planning.plan import FactorTerms, Options, Plan
from pyro_cvi.errors import UnsupportedError
from pyro_cvi.fitting.hyperparameters.parameters import Parameters
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.parameters import Parameter
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.trace import Point, Trace
from pyro_cvi.utils.numerics import Workspace


@dataclass(frozen=True)
class GuideFacts:
    """What a guide knows of a run that the tracer cannot see.

    The fields are those of a ``Trace``. None leaves one as the tracer found it.
    """

    parameters: dict[str, Parameter] | None = None
    random: bool | None = None
    scale: float | None = None
    sharded_sites: set[str] | None = None
    workspace: Workspace | None = None
    strides: dict[str, Tensor] = field(default_factory=dict)
    data_behind_parameters: list[Tensor] = field(default_factory=list)


@dataclass
class ModelRun:
    """One run that an adapter asks the engine to trace."""

    program: Program
    point: Point
    # Looks at the trace. None rejects it, and asks for the adapter's next run.
    review: Callable[[Trace], GuideFacts | None]
    # Errors after which the adapter's next run is tried. The engine leaves the one that it met.
    expected_errors: tuple[type[Exception], ...] = ()
    error: Exception | None = None
    is_hidden: bool = False  # from the handlers around the call


@dataclass(frozen=True)
class PlainPrograms:
    """A model and its guide as SVI would run them."""

    model: Callable[..., Any]
    guide: Callable[..., Any] | None = None  # None if its latents are simply the model's
    # The guide does the same in every call, whatever its arguments, and only q has parameters.
    is_guide_constant: bool = False
    reading: Any = None  # all that the traced run found out about where the guide holds q


class GuideAdapter(ABC):
    """The engine's view of one kind of guide. The defaults suit a guide that can hold any q."""

    @abstractmethod
    def runs(self, program: Program, promoted: Collection[str]) -> Iterator[ModelRun]:
        """The runs to trace in turn, until one is accepted. It raises when it has no more.

        The ``promoted`` parameters will be traced as latents.
        """

    @abstractmethod
    def options(self, trace: Trace, method: Method) -> Options:
        """What the guide demands of the plan."""

    @abstractmethod
    def estimate(self, plan: Plan) -> ElboEstimate:
        """The plan's estimate at the guide's q, or at a start if the guide has none yet."""

    @abstractmethod
    def carried(self, estimate: ElboEstimate, plan: Plan) -> ElboEstimate:
        """The estimate's q, for a plan that differs in its batch or in the parameters' values."""

    @abstractmethod
    def keep(self, estimate: ElboEstimate) -> bool:
        """Make the estimate's q the guide's, and say whether the guide could take all of it."""

    def shared_parameters(self, trace: Trace) -> dict[str, Tensor]:
        """By name, any tensors of q that must be made equal on all ranks before it is read."""
        return {}

    def held_blocks(self, trace: Trace) -> list[Block] | None:
        """The guide's own blocks, if a loss is to be found under those and not under the best."""
        return None

    def accepts(self, plan: Plan) -> bool:
        """Whether the guide can follow the plan. If not, its next run is of another program."""
        return True

    def gives_way(self, trace: Trace, refusal: UnsupportedError) -> bool:
        """Whether its next run will be without what the planner has refused."""
        return False

    def factor_terms(self, plan: Plan) -> Mapping[int, FactorTerms]:
        """By block, the terms of the ELBO that are functions of q, and so are in no graph."""
        return {}

    def constant_arguments(self, plan: Plan) -> Mapping[int, Mapping[str, Tensor]]:
        """By block, masks of the arguments that the guide cannot change. See ``Factor``."""
        return {}

    def plain_programs(self, plan: Plan) -> PlainPrograms | None:
        """What to run to see whether the objective has changed; None if every step must trace."""
        return None

    def parameters_of_q(self, plan: Plan) -> list[Tensor]:
        """The tensors in which the guide now holds the q of the plan's latents."""
        return []

    def leaves_start_open(self) -> bool:
        """Whether a first fit may keep an optimum to which the guide's own start does not lead."""
        return False

    def initialize(self, estimate: ElboEstimate) -> ElboEstimate | None:
        """Where to take a first step from, if this is one and ``estimate`` has not chosen that."""
        return None

    def gradient(self, parameters: Parameters, estimate: ElboEstimate) -> Tensor:
        """The ELBO's flat gradient in the parameters, for a step on noise."""
        return parameters.gradient(estimate)
