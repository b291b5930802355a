"""Run the model once on symbolic latents and collect one term per log-density."""

import functools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from pyro.distributions.util import sum_rightmost
from pyro.poutine import runtime
from pyro.poutine.indep_messenger import IndepMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_cvi.errors import OutOfBoundsError, UnsupportedError
from pyro_cvi.tracing.bounds import Bound
from pyro_cvi.tracing.densities import CorrelatedPrior, Densities
from pyro_cvi.tracing.graph import Node, ancestors, call_node, nodes_made
from pyro_cvi.tracing.latents import (
    Latent,
    Site,
    describe_latent,
    is_latent,
    mark_full_plate,
    note_subsample,
)
from pyro_cvi.tracing.missing import (
    check_unmasked,
    fill_masked,
    is_from_validation,
    is_masked,
    with_valid_value,
)
from pyro_cvi.tracing.mixtures import hidden_component, learned_mixture
from pyro_cvi.tracing.operations import Meaning, Op
from pyro_cvi.tracing.parameters import (
    Parameter,
    as_latent,
    describe_parameter,
    undeclared_parameters,
)
from pyro_cvi.tracing.placeholders import standard_normal, where_masked
from pyro_cvi.tracing.primitives import pick
from pyro_cvi.tracing.program import Program, log_density
from pyro_cvi.tracing.randomness import has_drawn, random_state
from pyro_cvi.tracing.scales import ScaledSite, scaled_site
from pyro_cvi.tracing.site_bounds import bounds_of, latents_out_of_bounds
from pyro_cvi.tracing.state_space import hidden_states, joint_log_prob
from pyro_cvi.tracing.symbolic import Symbolic, concrete, traced
from pyro_cvi.tracing.tape import Tape
from pyro_cvi.utils import work
from pyro_cvi.utils.numerics import Workspace, broadcast_shapes

# The unconstrained value at which to run the model for a latent.
Point = Callable[[Latent], Tensor]

# Keys in a site's ``infer``, by which a program that includes a guide speaks to the tracer.
DECLARED = "_cvi_declared"  # the site's latent, and the point at which to run it
GUIDED = "_cvi_guided"  # the site is the guide's, and only declares a latent
PLACEHOLDER = "_cvi_placeholder"  # the distribution of masked elements
GUIDE_ROLE = "_cvi_guide"  # the site is a factor for a log-density of the guide

# For counting work: a run without its backward pass, and what tracing adds for a site and a node.
_TRACED_RUN, _CALLS_PER_SITE, _CALLS_PER_NODE = 0.6, 60, 10


@dataclass(frozen=True)
class Term:
    """One site's share of the log joint: the sum of the elements of ``density``."""

    site: str
    density: Node | Tensor  # with the site's scale and mask applied
    is_jacobian: bool = False


@dataclass
class Trace:
    program: Program
    latents: dict[str, Latent] = field(default_factory=dict)
    sources: dict[str, Node] = field(default_factory=dict)  # the latents in unconstrained space
    values: dict[str, Node] = field(default_factory=dict)  # and as the model sees them
    points: dict[str, Tensor] = field(default_factory=dict)  # the sources' values in this run
    rows: dict[str, Tensor] = field(default_factory=dict)  # of each subsampled plate
    plate_sizes: dict[str, int] = field(default_factory=dict)
    # The value and log Jacobian of each latent whose transform mixes its elements.
    mixed: dict[str, tuple[Node, Node]] = field(default_factory=dict)
    correlated: dict[str, CorrelatedPrior] = field(default_factory=dict)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    strides: dict[str, Tensor] = field(default_factory=dict)  # the longest step for some of those
    roles: dict[str, str] = field(default_factory=dict)  # every site, in order
    # For the elements of a latent that a mask leaves out of its prior, if they are needed.
    placeholders: dict[str, list[Term]] = field(default_factory=dict)
    differentiable: list[Tensor] = field(default_factory=list)  # of all that the terms are made of
    terms: list[Term] = field(default_factory=list)
    escape: str | None = None  # why some sites have no term, and are found by running the model
    random: bool = False  # another run with the same arguments would differ
    scale: float = 1.0  # the most observations that one stands for, as in a minibatch
    scaled_sites: dict[str, ScaledSite] = field(default_factory=dict)  # those that weigh over one
    cut_sites: set[str] = field(default_factory=set)  # whose gradient is the model's, as in SVI
    has_own_cuts: bool = False  # the user's code stops a gradient of a latent somewhere
    chooses_rows: bool = False  # some plate is given its rows, which another call may reorder
    bounds: list[Bound] = field(default_factory=list)
    seeds: list[Tensor] = field(default_factory=list)  # torch's generators, as the run began
    # The data that the program combines with parameters, if that was watched.
    data_behind_parameters: list[Tensor] = field(default_factory=list)
    has_masks: bool = False
    sharded_sites: set[str] = field(default_factory=set)
    workspace: Workspace = Workspace(torch.device("cpu"))

    @property
    def scaled(self) -> bool:
        return self.scale > 1

    @property
    def discrete(self) -> set[str]:
        return {name for name, latent in self.latents.items() if latent.states}

    @property
    def is_batch(self) -> bool:
        return self.random or self.scaled or bool(self.rows)

    @property
    def is_all_data(self) -> bool:
        """Whether its graph and the values of its constants say all that a plan depends on."""
        return not (self.parameters or self.differentiable or self.escape)

    @property
    def untraced_sites(self) -> list[str]:
        known = {term.site for term in self.terms if not term.is_jacobian}
        return [site for site in self.roles if site not in known]


def role_of(site: Site) -> str:
    """Of a site that is not latent."""
    infer = site["infer"] or {}
    if GUIDE_ROLE in infer:
        return GUIDE_ROLE
    if infer.get("_deterministic"):
        return "deterministic"
    return "factor" if infer.get("is_auxiliary") else "observed"


class _Tracer(Messenger):
    def __init__(
        self, program: Program, point: Point, escape: str | None, promoted: Collection[str]
    ) -> None:
        super().__init__()
        self.trace = Trace(program)
        self.point = point
        self.symbolic = escape is None
        self.promoted: dict[str, Tensor | None] = dict.fromkeys(promoted)
        self.tape = Tape()
        self.tape.escape = escape
        self.owners: dict[Node, Latent] = {}
        self.densities = Densities(self.owners)
        self.results: dict[Node, Tensor] = {}  # of the terms

    def _pyro_post_param(self, site: Site) -> None:
        name = site["name"]
        if (parameter := describe_parameter(site)) is None:
            return
        if site["kwargs"].get("event_dim") is not None and self.is_in_sharded_plate():
            raise UnsupportedError(
                f"The parameter '{name}' has a value for each row of the sharded plate, but all "
                "ranks share every parameter. Make it a latent, with families= a dist.Delta."
            )
        if name not in self.promoted or not self.symbolic:
            self.trace.parameters[name] = parameter
            return
        if self.promoted[name] is None:
            self.promoted[name] = self.declare(*as_latent(name, parameter))
        site["value"] = self.promoted[name]

    def is_in_sharded_plate(self) -> bool:
        plates = [x.name for x in runtime._PYRO_STACK if isinstance(x, IndepMessenger)]
        return self.trace.program.sharded_plate in plates

    def _pyro_sample(self, site: Site) -> None:
        mark_full_plate(site)
        if is_latent(site):
            latent, point = site["infer"].get(DECLARED, (None, None))
            latent = latent or describe_latent(site, self.trace.program.example, self.trace.rows)
            value = self.declare(self.placed(latent, site), point)
            site["value"] = value if self.symbolic else value.concrete

    def placed(self, latent: Latent, site: Site) -> Latent:
        return replace(latent, is_sharded=True) if self.trace.program.is_sharded(site) else latent

    def declare(self, latent: Latent, point: Tensor | None = None) -> Any:
        free = symbolic_source(latent, self.point(latent) if point is None else point, self.tape)
        self.trace.latents[latent.name], self.trace.sources[latent.name] = latent, free.node
        self.trace.points[latent.name] = free.concrete
        value = self.constrain(latent, free)
        value.aliased = True  # with Pyro's own record of the site
        self.trace.values[latent.name], self.owners[value.node] = value.node, latent
        return value

    def constrain(self, latent: Latent, free: Symbolic) -> Any:
        if latent.is_real:
            return free
        if latent.states:
            value = latent.constrain(free)
            if not latent.is_elementwise:
                value.states = free  # type: ignore[attr-defined]
            return value
        if latent.is_elementwise:
            value, jacobian = latent.constrain_with_jacobian(free)
        else:
            value, jacobian = (
                Symbolic(result, self.mixing_node(latent, result, output), self.tape)
                for output, result in enumerate(latent.constrain_with_jacobian(free.concrete))
            )
            self.trace.mixed[latent.name] = (value.node, jacobian.node)
        jacobian = jacobian * latent.scale if latent.scale != 1 else jacobian
        self.trace.terms.append(Term(latent.name, _expression(jacobian), is_jacobian=True))
        return value

    def mixing_node(self, latent: Latent, result: Tensor, output: int) -> Node:
        args = (self.trace.sources[latent.name],)
        func, label = latent.constrain_with_jacobian, f"the transform onto {latent.support}"
        return call_node(
            func, args, {}, result, output=output, meaning=Meaning(Op.BIJECTION), label=label
        )

    def _pyro_post_sample(self, site: Site) -> None:
        trace, name = self.trace, site["name"]
        if site_is_subsample(site):
            note_subsample(site, trace.rows)
            trace.plate_sizes[name] = site["fn"].size
            trace.chooses_rows |= not site["infer"].get("_all_rows")
            return
        if GUIDED in site["infer"]:
            return
        trace.program.check_unique(site, trace.roles)
        trace.roles[name] = "latent" if name in trace.latents else role_of(site)
        if trace.program.is_sharded(site):
            trace.sharded_sites.add(name)
        if trace.program.checks_unmasked:
            check_unmasked(site)
        trace.has_masks |= is_masked(site)
        site = with_valid_value(site)
        log_prob = functools.partial(self.log_prob, site)
        density = log_density(site, log_prob, trace.program.max_plate_nesting)
        if density.device.type != "cpu":
            trace.workspace = Workspace(density.device)
        if density.requires_grad:
            trace.differentiable.append(getattr(density, "example", density))
        if not site["is_observed"] and traced(site["value"]) and isinstance(site["mask"], Tensor):
            trace.placeholders |= {name: terms} if (terms := self.placeholder(site)) else {}
        if scaled := scaled_site(site):
            trace.scaled_sites[name] = scaled
            if site["is_observed"]:
                trace.scale = max(trace.scale, scaled.greatest)
        if self.tape.escape is None and trace.roles[name] != "deterministic":
            trace.bounds += bounds_of(site, self.tape)
        self.add_term(name, density)

    def is_rerun(self, name: str) -> bool:
        """Whether the site is to be evaluated by running the model."""
        correction = self.trace.program.corrections.get(name)
        return self.tape.escape is not None or bool(correction and correction.reruns)

    def add_term(self, name: str, density: Tensor) -> None:
        trace, node = self.trace, _expression(density)
        correction = trace.program.corrections.get(name)
        if correction and correction.is_cut:
            trace.cut_sites.add(name)
        if not self.is_rerun(name):
            trace.terms.append(Term(name, node))
            if isinstance(node, Node):
                self.results[node] = density
            if name in self.densities.correlated:
                trace.correlated[name] = self.densities.correlated[name]
        elif correction and correction.reruns:
            trace.escape = trace.escape or correction.cause
        elif self.tape.cuts and isinstance(node, Node) and self.tape.cuts & {*ancestors([node])}:
            # No check reaches this site, so a cut that the user wrote is taken to matter.
            trace.cut_sites.add(name)

    def placeholder(self, site: Site) -> list[Term]:
        name, latent = site["name"], self.trace.latents.get(site["name"])
        batch, given = site["fn"].batch_shape, site["infer"].get(PLACEHOLDER)
        if broadcast_shapes(site["mask"].shape, batch) != tuple(batch) or self.is_rerun(name):
            return []
        if given is not None:
            parts: Sequence[Tensor] = [self.densities.log_prob(given, site["value"])]
        elif site["fn"].support.is_discrete:
            return []  # under the mask its q is uniform
        else:
            points, sources = self.trace.points, self.trace.sources
            free = Symbolic(points[name], sources[name], self.tape) if latent else None
            parts = standard_normal(site, free)
        scale = latent.scale if latent else site["scale"]
        # A point estimate has no density, so it does without the normalizer as without a Jacobian.
        return [
            Term(name, _expression(where_masked(site, part, scale)), bool(number and latent))
            for number, part in enumerate(parts)
        ]

    def log_prob(self, site: Site, fn: Any, value: Tensor) -> Tensor:
        if self.is_rerun(site["name"]):
            return self.densities.log_prob(fn, value)
        latent = self.trace.latents.get(site["name"])
        if latent and (states := hidden_states(site, latent)):
            hidden = self.declare(self.placed(states, site))
            return joint_log_prob(fn, value, hidden, self.densities.log_prob)
        mixture = learned_mixture(site)
        if mixture is None:
            return self.densities.log_prob(fn, value)
        table = self.densities.components(mixture, value)
        if self.tape.escape or not traced(table):
            return fn.log_prob(value)
        component, summed = hidden_component(site, mixture, table)
        return sum_rightmost(pick(table, self.declare(self.placed(component, site))), summed)


def symbolic_source(latent: Latent, free: Tensor, tape: Tape) -> Symbolic:
    """The leaf of a latent's graph: its unconstrained value, or its state numbers."""
    dtype = torch.long if latent.states else latent.dtype
    tape.defers |= bool(latent.states)
    source = Node(latent.free_shape, dtype, frozenset([latent.name]), latent.name)
    return Symbolic(free.detach().to(latent.device, dtype, copy=True), source, tape)


def _expression(tensor: Any) -> Node | Tensor:
    return tensor.node if traced(tensor) else concrete(tensor)


def _out_of_bounds(latents: Collection[str], error: ValueError) -> OutOfBoundsError:
    names = ", ".join(repr(name.removesuffix("_unconstrained")) for name in sorted(latents))
    return OutOfBoundsError(
        f"A support or an argument's range depends on {names}, and does not hold at the values "
        "at which CVI ran the model. Give the latent a prior on the valid values alone, or start "
        f"it among them with init_loc_fn=.\n{error.__cause__ or error}"
    )


def _run(
    program: Program, point: Point, promoted: Collection[str], escape: str | None = None
) -> tuple[Trace, Tape]:
    tracer = _Tracer(program, point, escape, promoted)
    before, first_node = random_state(), nodes_made()
    try:
        with tracer, torch.enable_grad():
            program()
    except ValueError as error:
        if is_from_validation(error) and (names := latents_out_of_bounds(tracer.tape)):
            raise _out_of_bounds(names, error) from error
        raise
    finally:
        tracer.tape.close()
    trace = tracer.trace
    work.add_runs(_TRACED_RUN)
    work.add(_CALLS_PER_SITE * len(trace.roles) + _CALLS_PER_NODE * (nodes_made() - first_node))
    trace.escape, trace.seeds = tracer.tape.escape or trace.escape, before
    trace.has_own_cuts = bool(tracer.tape.cuts)
    if trace.has_masks:
        fill_masked(tracer.results)
    chose_batches = bool(program.batches and program.batches.chosen)
    trace.random = chose_batches or has_drawn(before)
    trace.differentiable += [tensor for tensor in tracer.tape.constants if tensor.requires_grad]
    if program.module_parameters:
        trace.parameters |= undeclared_parameters(
            program.module_parameters, trace.parameters, trace.differentiable
        )
    return trace, tracer.tape


def trace_model(program: Program, point: Point, promoted: Collection[str] = ()) -> Trace:
    """Trace the model. What cannot be recorded is left to be found by running it again.

    The ``promoted`` parameters are traced as latents without a prior.
    """
    try:
        trace, tape = _run(program, point, promoted)
    except (UnsupportedError, OutOfBoundsError):
        raise
    except Exception as error:
        escape = f"fails on symbolic tensors ({type(error).__name__})"
    else:
        if tape.has_random_node and not has_drawn(trace.seeds):
            return _run(program, point, promoted, "draws from a generator that it resets")[0]
        if tape.constants_intact():
            return trace
        escape = "overwrites a tensor that it has already combined with a latent"
    # An error that is the model's own is raised again here, with an ordinary traceback.
    return _run(program, point, promoted, escape)[0]
