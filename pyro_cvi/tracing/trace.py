"""Run the model once on symbolic latents and collect one term per log-density."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_cvi.errors import UnsupportedError
from pyro_cvi.numerics import Workspace
from pyro_cvi.tracing.graph import Node, call_node
from pyro_cvi.tracing.latents import Latent, Site, describe_latent, is_latent
from pyro_cvi.tracing.operations import OPAQUE
from pyro_cvi.tracing.program import Program, log_density
from pyro_cvi.tracing.symbolic import Symbolic, concrete, traced
from pyro_cvi.tracing.tape import Tape

# The unconstrained value at which to run the model for a latent.
Point = Callable[[Latent], Tensor]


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
    # The value and log Jacobian of each latent whose transform mixes its elements.
    mixed: dict[str, tuple[Node, Node]] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)  # every site, in order
    terms: list[Term] = field(default_factory=list)
    escape: str | None = None  # why some sites have no term, and are found by running the model
    random: bool = False  # another run with the same arguments would differ
    scaled: bool = False  # an observation stands for several, as in a minibatch
    workspace: Workspace = Workspace(torch.device("cpu"))

    @property
    def untraced_sites(self) -> list[str]:
        known = {term.site for term in self.terms if not term.is_jacobian}
        return [site for site in self.roles if site not in known]


def _role(site: Site) -> str:
    infer = site["infer"] or {}
    if infer.get("_deterministic"):
        return "deterministic"
    return "factor" if infer.get("is_auxiliary") else "observed"


class _Tracer(Messenger):
    def __init__(self, program: Program, point: Point, symbolic: bool, escape: str | None) -> None:
        super().__init__()
        self.trace = Trace(program)
        self.point = point
        self.symbolic = symbolic
        self.tape = Tape()
        self.tape.escape = escape

    def _pyro_post_param(self, site: Site) -> None:
        if isinstance(site["value"], Tensor) and site["value"].requires_grad:
            raise UnsupportedError(
                f"The model has the learnable parameter '{site['name']}', and CVI fits only "
                "latent sites. Give it a prior with pyro.sample or PyroSample (with "
                "families={name: dist.Delta} for a point estimate), or make it a constant."
            )

    def _pyro_sample(self, site: Site) -> None:
        if not is_latent(site):
            return
        latent = describe_latent(site, self.trace.program.example)
        self.trace.latents[latent.name] = latent
        free = self.point(latent).detach().to(latent.device, latent.dtype, copy=True)
        source = Node(latent.free_shape, latent.dtype, frozenset([latent.name]), latent.name)
        self.trace.sources[latent.name] = source
        value = self.constrain(latent, Symbolic(free, source, self.tape))
        value.aliased = True  # with Pyro's own record of the site
        site["value"] = value if self.symbolic else value.concrete

    def constrain(self, latent: Latent, free: Symbolic) -> Any:
        if latent.is_real:
            return free
        if latent.is_elementwise:
            value, jacobian = latent.constrain_with_jacobian(free)
        else:
            value, jacobian = (
                Symbolic(result, self.mixing_node(latent, result, output), self.tape)
                for output, result in enumerate(latent.constrain_with_jacobian(free.concrete))
            )
            self.trace.mixed[latent.name] = (value.node, jacobian.node)
        self.trace.terms.append(Term(latent.name, _expression(jacobian), is_jacobian=True))
        return value

    def mixing_node(self, latent: Latent, result: Tensor, output: int) -> Node:
        args = (self.trace.sources[latent.name],)
        func, label = latent.constrain_with_jacobian, f"the transform onto {latent.support}"
        return call_node(func, args, {}, result, output=output, meaning=OPAQUE, label=label)

    def _pyro_post_sample(self, site: Site) -> None:
        trace, name = self.trace, site["name"]
        if site_is_subsample(site):
            return
        trace.program.check_unique(site, trace.roles)
        trace.roles[name] = "latent" if name in trace.latents else _role(site)
        density = log_density(site, trace.program.max_plate_nesting)
        if density.device.type != "cpu":
            trace.workspace = Workspace(density.device)
        if trace.roles[name] != "latent" and not traced(site["scale"]):
            trace.scaled |= isinstance(site["scale"], (int, float)) and site["scale"] > 1
        if self.tape.escape is None:
            trace.terms.append(Term(name, _expression(density)))


def _expression(tensor: Any) -> Node | Tensor:
    return tensor.node if traced(tensor) else concrete(tensor).detach()


def _random_state() -> list[Tensor]:
    states = [torch.get_rng_state()]
    return states + torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else states


def _run(program: Program, point: Point, escape: str | None = None) -> tuple[Trace, bool]:
    tracer = _Tracer(program, point, symbolic=escape is None, escape=escape)
    before = _random_state()
    try:
        with tracer:
            program()
    finally:
        tracer.tape.recording = False
    trace = tracer.trace
    trace.escape = tracer.tape.escape
    trace.random = not all(map(torch.equal, before, _random_state()))
    return trace, tracer.tape.constants_intact()


def trace_model(program: Program, point: Point) -> Trace:
    """Trace the model. What cannot be recorded is left to be found by running it again."""
    try:
        trace, intact = _run(program, point)
    except UnsupportedError:
        raise
    except Exception as error:
        escape = f"fails on symbolic tensors ({type(error).__name__})"
    else:
        if intact:
            return trace
        escape = "overwrites a tensor that it has already combined with a latent"
    # An error that is the model's own is raised again here, with an ordinary traceback.
    return _run(program, point, escape)[0]
