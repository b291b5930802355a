"""Make plans that have passed the check, correcting the sites that fail it."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.algebra import Forms
from pyro_cvi.compiler.forms.splitter import Splitter
from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.errors import CVIError
from pyro_cvi.fitting.checking.comparison import Comparison, Finding, affordable_sites
from pyro_cvi.messages.draws import fixed_draws, fixed_normals
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.graph import Node, ancestors
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.primitives import cut_gradient
from pyro_cvi.tracing.program import Correction, Program
from pyro_cvi.tracing.trace import Trace

Point = dict[str, Tensor]

# In unconstrained space. A wide draw shows the most, and a narrower one follows if it is unclear.
_WIDTHS = (1.0, 0.1, 0.01)
# With so few coordinates in a latent, all of one draw may well lie on one side of a kink.
_FEW_COORDINATES = 8
_FARTHEST = 8.0  # unconstrained, beyond which float32 cannot tell a probability from one
_REMEMBERED_STRUCTURES = 64

_STOPS_GRADIENT = Correction("stops a gradient here, as detach does", reruns=False, is_cut=True)


def _as_the_model_takes(latent: Latent, free: Tensor) -> Tensor:
    if latent.states:
        return free.to(latent.device, torch.long)
    if not latent.is_real:
        farthest = 4 * _FARTHEST if latent.is_positive else _FARTHEST
        free = free.clamp(-farthest, farthest)
    return free.to(latent.device, latent.dtype)


def _points_around(trace: Trace, seed: int, width: float, mirrors: bool) -> Iterator[Point]:
    """A random point around that of the traced run, and if it ``mirrors``, the opposite one."""
    for sign in (1, -1) if mirrors else (1,):
        point = {}
        for number, (name, latent) in enumerate(trace.latents.items()):
            like = torch.zeros((), dtype=latent.dtype, device=latent.device)
            noise = sign * fixed_normals(seed + number, latent.free_shape, like)
            if latent.states:
                free = (torch.special.ndtr(noise) * latent.states).clamp(max=latent.states - 1)
            else:
                free = trace.points[name] + width * noise
            point[name] = _as_the_model_takes(latent, free)
        yield point


def random_point(trace: Trace) -> Point:
    """One unconstrained value of each latent near the traced run's, which is always the same."""
    return next(_points_around(trace, 0, _WIDTHS[1], mirrors=False))


def _has_small_latent(trace: Trace) -> bool:
    return any(latent.size <= _FEW_COORDINATES for latent in trace.latents.values())


def _structure(plan: Plan) -> Hashable:
    """Equal for plans that differ only in their data and their parameters."""
    terms = (term.density for term in plan.trace.terms if isinstance(term.density, Node))
    nodes = tuple((node.label, node.meaning.op, node.shape) for node in ancestors(terms))
    return hash((nodes, tuple((piece.site, piece.body) for piece in plan.site_pieces)))


def _has_cut(trace: Trace, site: str) -> bool:
    roots = (x.density for x in trace.terms if x.site == site and isinstance(x.density, Node))
    return any(node.func is cut_gradient for node in ancestors(roots))


def _correction(trace: Trace, site: str, finding: Finding) -> Correction:
    if finding is not Finding.GRADIENT_DIFFERS:
        return Correction(f"gives site '{site}' another log-density than CVI's analysis of it")
    if site not in trace.cut_sites and _has_cut(trace, site):
        return _STOPS_GRADIENT
    return Correction(f"gives site '{site}' a gradient of its own", is_cut=True)


def _sites_that_break_the_analysis(trace: Trace) -> list[str]:
    """Those whose term cannot be split, or else all that have a graph."""
    states = {name: latent.states for name, latent in trace.latents.items() if latent.states}
    terms = [x for x in trace.terms if isinstance(x.density, Node) and not x.is_jacobian]
    broken = []
    for term in terms:
        try:
            Splitter(Forms(trace.workspace), states).split(term.density)
        except Exception:
            broken.append(term.site)
    return broken or [term.site for term in terms]


class Checker:
    """Remembers which structures have been checked, and which sites have failed."""

    def __init__(self) -> None:
        self.corrections: dict[str, Correction] = {}
        self._counts: dict[Hashable, int] = {}  # of the plans made with each structure
        self._is_repeatable = True  # whether two runs on the same random numbers are the same

    def plan(
        self,
        program: Program,
        trace_of: Callable[[Program], Trace],
        plan_of: Callable[[Trace], Plan],
        is_one_of_many: Callable[[Plan], bool] = lambda plan: False,
    ) -> Plan:
        """A checked plan of the program.

        Of many plans with one structure, as minibatches and trials of parameters give, the first,
        the second, the fourth and so on are checked.
        """
        suspects: set[str] = set()
        is_stale = False
        while True:
            trace = trace_of(replace(program, corrections=dict(self.corrections)))
            plan = self._unless_broken(trace, plan_of)
            if plan is None:
                continue
            if plan.is_checked or is_stale:
                plan.is_checked = True
                return plan
            is_due = bool(suspects) or self._is_due(plan, is_one_of_many(plan))
            findings = self._findings(plan, self._points_around(plan.trace)) if is_due else {}
            failed = self._failures(plan.trace, findings)
            # A first run may draw numbers or fill buffers that no later one does.
            self.corrections.update({x: failed[x] for x in failed.keys() & suspects})
            suspects |= failed.keys()
            if program.ranks.any(bool(failed)):
                continue
            # The plain run may have filled the buffers that this plan reads with another batch.
            is_stale = program.ranks.any(Finding.UNREPEATABLE in findings.values())
            if not is_stale:
                plan.is_checked = True
                return plan

    def passes_at_optimum(self, estimate: ElboEstimate) -> bool:
        """Check the plan again at a draw of its fitted q, which may lie far from the start."""
        plan, trace = estimate.plan, estimate.plan.trace
        failed: Mapping[str, Correction] = {}
        if self._is_repeatable and not plan.is_checked_at_optimum:
            count = 2 if _has_small_latent(trace) else 1
            draws = fixed_draws(estimate, count)
            points = [
                {
                    name: _as_the_model_takes(x, draws[name][number])
                    for name, x in trace.latents.items()
                }
                for number in range(count)
            ]
            findings = self._findings(plan, iter([points]))
            failed = self._failures(trace, findings)
            self.corrections.update(failed)
            agreeing = {site for site, found in findings.items() if found is Finding.AGREES}
            plan.is_confirmed = agreeing.issuperset(trace.roles)
        plan.is_checked_at_optimum = True
        return not plan.ranks.any(bool(failed))

    def _unless_broken(self, trace: Trace, plan_of: Callable[[Trace], Plan]) -> Plan | None:
        """None if the analysis has raised an error, and left the sites at fault to plain runs."""
        try:
            return plan_of(trace)
        except CVIError:
            raise
        except (
            ArithmeticError,
            AssertionError,
            AttributeError,
            LookupError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            sites = [] if trace.program.ranks.count > 1 else _sites_that_break_the_analysis(trace)
            if not sites:
                raise
            for site in sites:
                cause = f"has at site '{site}' what CVI cannot analyse ({type(error).__name__})"
                self.corrections[site] = Correction(cause)
            return None

    def _is_due(self, plan: Plan, is_one_of_many: bool) -> bool:
        if not is_one_of_many:
            return True
        structure = _structure(plan)
        count = self._counts[structure] = self._counts.pop(structure, 0) + 1
        if len(self._counts) > _REMEMBERED_STRUCTURES:
            del self._counts[next(iter(self._counts))]
        return count.bit_count() == 1

    def _points_around(self, trace: Trace) -> Iterator[list[Point]]:
        seed, mirrors = sum(self._counts.values()), _has_small_latent(trace)
        return (list(_points_around(trace, seed, width, mirrors)) for width in _WIDTHS)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _findings(self, plan: Plan, rounds: Iterator[list[Point]]) -> dict[str, Finding]:
        """The worst finding for each site. Later rounds of points serve the unclear ones."""
        sites, is_all = affordable_sites(plan)
        found: dict[str, Finding] = {}
        while sites and (points := next(rounds, None)):
            each = [Comparison(plan, point, sites, not is_all).findings() for point in points]
            for site in sites:
                found[site] = max((own[site] for own in each), key=lambda finding: finding.value)
            sites = [site for site in sites if found[site] is Finding.UNCLEAR]
        if Finding.UNREPEATABLE in found.values():
            self._is_repeatable = False
        return found

    def _failures(self, trace: Trace, findings: Mapping[str, Finding]) -> dict[str, Correction]:
        failed = {}
        for site, finding in findings.items():
            if finding in (Finding.DIFFERS, Finding.GRADIENT_DIFFERS):
                failed[site] = _correction(trace, site, finding)
            elif (
                finding is not Finding.AGREES
                and site not in trace.cut_sites
                and _has_cut(trace, site)
            ):
                failed[site] = _STOPS_GRADIENT  # since nothing has shown that it is harmless
        return failed
