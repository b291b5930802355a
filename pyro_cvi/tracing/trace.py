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
GUIDE_ROLE = "_cvi_guide"  # the site is a factor for a log-density of the guide, in these plates

# These are for counting work.
_TRACED_RUN = 0.6  # a run without its backward pass, as a share of one with it
_CALLS_PER_SITE = 60  # what tracing adds for each site
_CALLS_PER_NODE = 10  # and for each node of the graph


@dataclass(frozen=True)
class Term:
    """One site's share of the log joint: the sum of the elements of ``density``."""

    site: str
    density: Node | Tensor  # with the site's scale and mask applied
    is_jacobian: bool = False


@dataclass
class Trace:
    """All that one run of a program has shown: its latents, its parameters and its log joint.

    The log joint is the sum of the ``terms``, each a constant or a graph over the ``sources``. If
    ``escape`` is set, some sites have no term, and can be evaluated only by running the program.
    """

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
    row_parameters: set[str] = field(default_factory=set)  # with a value for each sharded row
    workspace: Workspace = Workspace(torch.device("cpu"))

    @property
    def scaled(self) -> bool:
        """Whether some observation stands for more than itself."""
        return self.scale > 1

    @property
    def discrete(self) -> set[str]:
        """The names of the discrete latents."""
        return {name for name, latent in self.latents.items() if latent.states}

    @property
    def is_batch(self) -> bool:
        """Whether the run is one sample of the objective: it is random, scaled or subsampled."""
        return self.random or self.scaled or bool(self.rows)

    @property
    def is_all_data(self) -> bool:
        """Whether its graph and the values of its constants say all that a plan depends on."""
        return not (self.parameters or self.differentiable or self.escape)

    @property
    def untraced_sites(self) -> list[str]:
        """The sites that have no term of their own, in the order in which they ran."""
        known = {term.site for term in self.terms if not term.is_jacobian}
        return [site for site in self.roles if site not in known]


def role_of(site: Site) -> str:
    """Return the role of a site that is not latent.

    It is "observed", "factor", "deterministic", or ``GUIDE_ROLE`` for a log-density of the guide.
    """
    infer = site["infer"] or {}
    if GUIDE_ROLE in infer:
        return GUIDE_ROLE
    if infer.get("_deterministic"):
        return "deterministic"
    return "factor" if infer.get("is_auxiliary") else "observed"


class _Tracer(Messenger):
    """Gives each latent a symbolic value, and fills ``trace`` as the sites run.

    If an ``escape`` is given, the model gets plain tensors, and no site's log-density has a term.
    ``promoted`` names the parameters that are to be traced as latents.
    """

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
        """Note a parameter, or replace its value by a latent if it is promoted."""
        name = site["name"]
        parameter = describe_parameter(site)
        if parameter is None:
            return
        if site["kwargs"].get("event_dim") is not None and self.is_in_sharded_plate():
            self.trace.row_parameters.add(name)
        if name not in self.promoted or not self.symbolic:
            self.trace.parameters[name] = parameter
            return
        if self.promoted[name] is None:
            self.promoted[name] = self.declare(*as_latent(name, parameter))
        site["value"] = self.promoted[name]

    def is_in_sharded_plate(self) -> bool:
        """Return whether the statement that is now running is within the sharded plate."""
        handlers = runtime._PYRO_STACK
        plates = [handler.name for handler in handlers if isinstance(handler, IndepMessenger)]
        return self.trace.program.sharded_plate in plates

    def _pyro_sample(self, site: Site) -> None:
        """Give a latent site its value. A guide may have described the latent already."""
        mark_full_plate(site)
        if is_latent(site):
            latent, point = site["infer"].get(DECLARED, (None, None))
            if latent is None:
                latent = describe_latent(site, self.trace.program.example, self.trace.rows)
            value = self.declare(self.placed(latent, site), point)
            site["value"] = value if self.symbolic else value.concrete

    def placed(self, latent: Latent, site: Site) -> Latent:
        """Return the latent, marked as sharded if its site is in the sharded plate."""
        return (
            replace(latent, is_sharded=True)
            if self.trace.program.is_sharded(site["cond_indep_stack"])
            else latent
        )

    def declare(self, latent: Latent, point: Tensor | None = None) -> Any:
        """Add a latent to the trace, and return its symbolic value in its own support.

        ``point`` is its unconstrained value in this run, if that is not the tracer's to choose.
        """
        if point is None:
            point = self.point(latent)
        free = symbolic_source(latent, point, self.tape)
        self.trace.latents[latent.name] = latent
        self.trace.sources[latent.name] = free.node
        self.trace.points[latent.name] = free.concrete
        value = self.constrain(latent, free)
        value.aliased = True  # with Pyro's own record of the site
        self.trace.values[latent.name] = value.node
        self.owners[value.node] = latent
        return value

    def constrain(self, latent: Latent, free: Symbolic) -> Any:
        """Map an unconstrained value onto the latent's support, and add any Jacobian as a term."""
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
        if latent.scale != 1:
            jacobian = jacobian * latent.scale
        self.trace.terms.append(Term(latent.name, _expression(jacobian), is_jacobian=True))
        return value

    def mixing_node(self, latent: Latent, result: Tensor, output: int) -> Node:
        """Return a single node for one output of a transform that mixes the latent's elements.

        ``output`` is 0 for the value and 1 for the log Jacobian. ``result`` is that in this run.
        """
        args = (self.trace.sources[latent.name],)
        func = latent.constrain_with_jacobian
        label = f"the transform onto {latent.support}"
        return call_node(
            func, args, {}, result, output=output, meaning=Meaning(Op.BIJECTION), label=label
        )

    def _pyro_post_sample(self, site: Site) -> None:
        """Note a plate's rows, or a site's role, scale, bounds and log-density."""
        trace = self.trace
        name = site["name"]
        if site_is_subsample(site):
            note_subsample(site, trace.rows)
            trace.plate_sizes[name] = site["fn"].size
            trace.chooses_rows |= not site["infer"].get("_all_rows")
            return
        if GUIDED in site["infer"]:
            return
        trace.program.check_unique(site, trace.roles)
        trace.roles[name] = "latent" if name in trace.latents else role_of(site)
        if trace.program.is_sharded(site["infer"].get(GUIDE_ROLE, site["cond_indep_stack"])):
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
            placeholder = self.placeholder(site)
            if placeholder:
                trace.placeholders[name] = placeholder
        scaled = scaled_site(site)
        if scaled:
            trace.scaled_sites[name] = scaled
            if site["is_observed"]:
                trace.scale = max(trace.scale, scaled.greatest)
        if self.tape.escape is None and trace.roles[name] != "deterministic":
            trace.bounds += bounds_of(site, self.tape)
        self.add_term(name, density)

    def is_rerun(self, name: str) -> bool:
        """Return whether the site is to be evaluated by running the model."""
        correction = self.trace.program.corrections.get(name)
        return self.tape.escape is not None or bool(correction and correction.reruns)

    def add_term(self, name: str, density: Tensor) -> None:
        """Add a site's log-density as a term, unless the site is left to runs of the model."""
        trace = self.trace
        node = _expression(density)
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
        """Return terms that give a proper density to the elements that a site's mask leaves out.

        It is the distribution under ``PLACEHOLDER`` if there is one, and otherwise a standard
        normal in unconstrained space. The list is empty if the site needs none or can have none.
        """
        name = site["name"]
        latent = self.trace.latents.get(name)
        batch = site["fn"].batch_shape
        given = site["infer"].get(PLACEHOLDER)
        if broadcast_shapes(site["mask"].shape, batch) != tuple(batch) or self.is_rerun(name):
            return []
        if given is not None:
            parts: Sequence[Tensor] = [self.densities.log_prob(given, site["value"])]
        elif site["fn"].support.is_discrete:
            return []  # under the mask its q is uniform
        else:
            free = None
            if latent:
                free = Symbolic(self.trace.points[name], self.trace.sources[name], self.tape)
            parts = standard_normal(site, free)
        scale = latent.scale if latent else site["scale"]
        terms = []
        for position, part in enumerate(parts):
            # The second part is the normalizer. A point estimate has no density, so it does without
            # that as it does without a Jacobian.
            is_jacobian = position > 0 and latent is not None
            terms.append(Term(name, _expression(where_masked(site, part, scale)), is_jacobian))
        return terms

    def log_prob(self, site: Site, fn: Any, value: Tensor) -> Tensor:
        """Return the value's log-density, jointly with any latent that the distribution hides.

        The states of a state-space model, or the component of a mixture that depends on latents,
        are declared as a latent of their own, and not summed out.
        """
        if self.is_rerun(site["name"]):
            return self.densities.log_prob(fn, value)
        latent = self.trace.latents.get(site["name"])
        states = hidden_states(site, latent) if latent else None
        if states:
            hidden = self.declare(self.placed(states, site))
            return joint_log_prob(fn, value, hidden, self.densities.log_prob)
        mixture = learned_mixture(site)
        if mixture is None or self.trace.program.sums_mixtures:
            return self.densities.log_prob(fn, value)
        table = self.densities.components(mixture, value)
        if self.tape.escape or not traced(table):
            return fn.log_prob(value)
        component, summed = hidden_component(site, mixture, table)
        return sum_rightmost(pick(table, self.declare(self.placed(component, site))), summed)


def symbolic_source(latent: Latent, free: Tensor, tape: Tape) -> Symbolic:
    """Return the leaf of a latent's graph: a copy of its unconstrained value or state numbers."""
    dtype = torch.long if latent.states else latent.dtype
    tape.defers |= bool(latent.states)
    source = Node(latent.free_shape, dtype, frozenset([latent.name]), latent.name)
    return Symbolic(free.detach().to(latent.device, dtype, copy=True), source, tape)


def _expression(tensor: Any) -> Node | Tensor:
    """Return the node of a tensor that depends on latents, and otherwise its plain value."""
    return tensor.node if traced(tensor) else concrete(tensor)


def _out_of_bounds(latents: Collection[str], error: ValueError) -> OutOfBoundsError:
    """Return the error for a failed validation, where these latents move what was checked."""
    names = ", ".join(repr(name.removesuffix("_unconstrained")) for name in sorted(latents))
    return OutOfBoundsError(
        f"A support or an argument's range depends on {names}, and does not hold at the values "
        "at which CVI ran the model. Give the latent a prior on the valid values alone, or start "
        f"it among them with init_loc_fn=.\n{error.__cause__ or error}"
    )


def _run(
    program: Program, point: Point, promoted: Collection[str], escape: str | None = None
) -> tuple[Trace, Tape]:
    """Run the program once under a tracer, and return the finished trace with its tape."""
    tracer = _Tracer(program, point, escape, promoted)
    seeds = random_state()
    first_node = nodes_made()
    try:
        with tracer, torch.enable_grad():
            program()
    except ValueError as error:
        if is_from_validation(error):
            names = latents_out_of_bounds(tracer.tape)
            if names:
                raise _out_of_bounds(names, error) from error
        raise
    finally:
        tracer.tape.close()
    trace = tracer.trace
    work.add_runs(_TRACED_RUN)
    work.add(_CALLS_PER_SITE * len(trace.roles) + _CALLS_PER_NODE * (nodes_made() - first_node))
    trace.escape = tracer.tape.escape or trace.escape
    trace.seeds = seeds
    trace.has_own_cuts = bool(tracer.tape.cuts)
    if trace.has_masks:
        fill_masked(tracer.results)
    chose_batches = bool(program.batches and program.batches.chosen)
    trace.random = chose_batches or has_drawn(seeds)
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
