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

Point = dict[str, Tensor]  # the unconstrained value of each latent, by name

# The standard deviations of the random points, in unconstrained space. A wide draw shows the most,
# and a narrower one follows if the finding is unclear.
_WIDTHS = (1.0, 0.1, 0.01)
# With so few coordinates in a latent, all of one draw may well lie on one side of a kink.
_FEW_COORDINATES = 8
# The limit on an unconstrained value, beyond which float32 rounds a probability too near to one.
_FARTHEST = 8.0
_FARTHEST_POSITIVE = 32.0  # a positive latent does not saturate, and only must not overflow
_REMEMBERED_STRUCTURES = 64  # this bounds the memory of a program whose structure keeps changing

_STOPS_GRADIENT = Correction("stops a gradient here, as detach does", reruns=False, is_cut=True)


def _in_model_type(latent: Latent, free: Tensor) -> Tensor:
    """Return an unconstrained value in the model's type, clamped if its transform may saturate."""
    if latent.states:
        return free.to(latent.device, torch.long)
    if not latent.is_real:
        farthest = _FARTHEST_POSITIVE if latent.is_positive else _FARTHEST
        free = free.clamp(-farthest, farthest)
    return free.to(latent.device, latent.dtype)


def _points_around(trace: Trace, seed: int, width: float, mirrors: bool) -> Iterator[Point]:
    """Yield a random point around that of the traced run, and with ``mirrors`` the opposite one.

    A continuous latent gets Gaussian noise of deviation ``width``. A discrete one is uniform.
    """
    signs = (1, -1) if mirrors else (1,)
    for sign in signs:
        point = {}
        for latent_index, (name, latent) in enumerate(trace.latents.items()):
            like = torch.zeros((), dtype=latent.dtype, device=latent.device)
            noise = sign * fixed_normals(seed + latent_index, latent.free_shape, like)
            if latent.states:
                free = (torch.special.ndtr(noise) * latent.states).clamp(max=latent.states - 1)
            else:
                free = trace.points[name] + width * noise
            point[name] = _in_model_type(latent, free)
        yield point


def random_point(trace: Trace) -> Point:
    """Return a point near that of the traced run. Every call uses the same noise."""
    return next(_points_around(trace, 0, _WIDTHS[1], mirrors=False))


def _has_small_latent(trace: Trace) -> bool:
    return any(latent.size <= _FEW_COORDINATES for latent in trace.latents.values())


def _structure(plan: Plan) -> Hashable:
    """Return a key that is equal for plans that differ only in their data and their parameters."""
    terms = (term.density for term in plan.trace.terms if isinstance(term.density, Node))
    nodes = tuple((node.label, node.meaning.op, node.shape) for node in ancestors(terms))
    return hash((nodes, tuple((piece.site, piece.body) for piece in plan.site_pieces)))


def _has_cut(trace: Trace, site: str) -> bool:
    """Return whether the graph of the site's log-density stops a gradient anywhere."""
    densities = (term.density for term in trace.terms if term.site == site)
    roots = (density for density in densities if isinstance(density, Node))
    return any(node.func is cut_gradient for node in ancestors(roots))


def _correction(trace: Trace, site: str, finding: Finding) -> Correction:
    """Return how to evaluate a site whose value or gradient differs from the plain run's."""
    if finding is not Finding.GRADIENT_DIFFERS:
        return Correction(f"gives site '{site}' another log-density than CVI's analysis of it")
    if site not in trace.cut_sites and _has_cut(trace, site):
        return _STOPS_GRADIENT
    return Correction(f"gives site '{site}' a gradient of its own", is_cut=True)


def _sites_that_break_the_analysis(trace: Trace) -> list[str]:
    """Return the sites whose term cannot be split. If there are none, return all with a graph."""
    states = {name: latent.states for name, latent in trace.latents.items() if latent.states}
    terms = [
        term for term in trace.terms if isinstance(term.density, Node) and not term.is_jacobian
    ]
    broken = []
    for term in terms:
        try:
            Splitter(Forms(trace.workspace), states).split(term.density)
        except Exception:
            broken.append(term.site)
    return broken or [term.site for term in terms]


class Checker:
    """Checks the plans of one program, and remembers which structures it has seen.

    ``corrections`` has the sites that have failed a check. Every later trace applies them.
    """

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
        """Return a checked plan of the program.

        A site that fails the check is a suspect. If it fails again on a new trace, it is corrected
        and the program is planned once more.

        Minibatches and trials of parameters give many plans with one structure. Of the plans for
        which ``is_one_of_many`` holds, only the first, second, fourth and so on are checked.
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
            findings: dict[str, Finding] = {}
            if suspects or self._is_due(plan, is_one_of_many(plan)):
                findings = self._findings(plan, self._rounds_of_points(plan.trace))
            failed = self._failures(plan.trace, findings)
            # A first run may draw numbers or fill buffers that no later one does.
            for site in failed.keys() & suspects:
                self.corrections[site] = failed[site]
            suspects |= failed.keys()
            if program.ranks.any(bool(failed)):
                continue
            # The plain run may have filled the buffers that this plan reads with another batch.
            is_stale = program.ranks.any(Finding.UNREPEATABLE in findings.values())
            if not is_stale:
                plan.is_checked = True
                return plan

    def passes_at_optimum(self, estimate: ElboEstimate) -> bool:
        """Check the plan again at a draw of its fitted q, which may lie far from the start.

        Return whether it passed on all ranks. The sites that fail are corrected in later plans.
        """
        plan = estimate.plan
        trace = plan.trace
        failed: Mapping[str, Correction] = {}
        if self._is_repeatable and not plan.is_checked_at_optimum:
            count = 2 if _has_small_latent(trace) else 1
            draws = fixed_draws(estimate, count)
            points = [
                {
                    name: _in_model_type(latent, draws[name][draw_index])
                    for name, latent in trace.latents.items()
                }
                for draw_index in range(count)
            ]
            findings = self._findings(plan, iter([points]))
            failed = self._failures(trace, findings)
            self.corrections.update(failed)
            agreeing = {site for site, found in findings.items() if found is Finding.AGREES}
            plan.is_confirmed = agreeing.issuperset(trace.roles)
        plan.is_checked_at_optimum = True
        return not plan.ranks.any(bool(failed))

    def _unless_broken(self, trace: Trace, plan_of: Callable[[Trace], Plan]) -> Plan | None:
        """Return the trace's plan, or None if the analysis has raised an unexpected error.

        The sites at fault are then corrected, so that the next trace leaves them to plain runs. The
        error is raised if there is no such site, or if there are several ranks.
        """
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
            if trace.program.ranks.count > 1:
                raise
            sites = _sites_that_break_the_analysis(trace)
            if not sites:
                raise
            for site in sites:
                cause = f"has at site '{site}' what CVI cannot analyse ({type(error).__name__})"
                self.corrections[site] = Correction(cause)
            return None

    def _is_due(self, plan: Plan, is_one_of_many: bool) -> bool:
        """Count the plan among those of its structure, and return whether it must be checked."""
        if not is_one_of_many:
            return True
        structure = _structure(plan)
        # Entering the structure anew keeps the one that was seen longest ago at the front.
        count = self._counts.pop(structure, 0) + 1
        self._counts[structure] = count
        if len(self._counts) > _REMEMBERED_STRUCTURES:
            del self._counts[next(iter(self._counts))]
        return count.bit_count() == 1

    def _rounds_of_points(self, trace: Trace) -> Iterator[list[Point]]:
        """Return the points for each round of a check, from the widest to the narrowest."""
        seed = sum(self._counts.values())
        mirrors = _has_small_latent(trace)
        return (list(_points_around(trace, seed, width, mirrors)) for width in _WIDTHS)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _findings(self, plan: Plan, rounds: Iterator[list[Point]]) -> dict[str, Finding]:
        """Return the worst finding for each site, over the points of one round.

        A site whose finding is unclear is compared again in the next round, if there is one.
        """
        sites, is_all = affordable_sites(plan)
        found: dict[str, Finding] = {}
        while sites:
            points = next(rounds, None)
            if not points:
                break
            by_point = [Comparison(plan, point, sites, not is_all).findings() for point in points]
            for site in sites:
                of_site = (findings[site] for findings in by_point)
                found[site] = max(of_site, key=lambda finding: finding.value)
            sites = [site for site in sites if found[site] is Finding.UNCLEAR]
        if Finding.UNREPEATABLE in found.values():
            self._is_repeatable = False
        return found

    def _failures(self, trace: Trace, findings: Mapping[str, Finding]) -> dict[str, Correction]:
        """Return the correction that each site needs, for those that have failed the check."""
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
