"""Compare a plan with a plain run of its program, site by site, at one value of the latents.

As a rule the two agree to rounding, and that is all. Where they do not, the recorded graph is
evaluated too, in the model's types and in the engine's. That shows how much of the difference is
rounding, and whether the rest arose in the recording or in the analysis of what was recorded.
"""

import contextlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.pieces import IMPOSSIBLE
from pyro_cvi.compiler.planning.plan import BlockPiece, Plan
from pyro_cvi.fitting.checking.graphs import graph_values, is_saturated, largest_summands
from pyro_cvi.fitting.checking.pieces import PieceValues
from pyro_cvi.fitting.checking.plain_run import plain_densities
from pyro_cvi.tracing.deferred import costly_selections
from pyro_cvi.tracing.graph import Node
from pyro_cvi.tracing.trace import Term
from pyro_cvi.utils import work

# Relative to the summed sizes of a site's terms, and to the length of its gradient in each input.
_VALUE_TOLERANCE, _GRADIENT_TOLERANCE = 2e-5, 1e-3
_ROUNDING_MARGIN = 10.0  # on the difference that the model's own precision makes
_ROWS_PER_BACKWARD = 2**16  # of pieces, whose graph is then freed


class Finding(Enum):
    AGREES = auto()
    UNCLEAR = auto()  # at this point the program is invalid, or overflows or saturates
    UNREPEATABLE = auto()  # two plain runs differ, and the plan agrees with the graph
    DIFFERS = auto()
    GRADIENT_DIFFERS = auto()  # the plan is true to the graph, but the program alters a gradient


@dataclass(frozen=True)
class _Evaluation:
    """Of some sites together."""

    values: Tensor  # (sites,)
    sizes: Tensor  # (sites,), the sums of the absolute values of their terms
    gradients: list[Tensor] | None  # of their total in each input; None if there is no backward

    @property
    def is_finite(self) -> bool:
        return bool((self.values.abs() < -IMPOSSIBLE / 1e6).all())


def _values_agree(first: _Evaluation, second: _Evaluation, slack: Tensor | float = 0.0) -> Tensor:
    allowed = _VALUE_TOLERANCE * (1 + first.sizes + second.sizes) + slack
    return (((first.values - second.values).abs() <= allowed) & allowed.isfinite()).all()


def _gradients_agree(
    first: _Evaluation, second: _Evaluation, slacks: Sequence[Tensor] | None = None
) -> Tensor | bool:
    """Where the ``second`` has no finite gradient, as beside masked NaN, nothing is compared."""
    if not first.gradients or not second.gradients:
        return True
    floor, agreed = _VALUE_TOLERANCE * (1 + (first.sizes + second.sizes).sum()), []
    for number, (own, other) in enumerate(zip(first.gradients, second.gradients, strict=True)):
        length = torch.linalg.vector_norm(other)
        allowed = _GRADIENT_TOLERANCE * length + floor + (slacks[number] if slacks else 0.0)
        agreed.append((torch.linalg.vector_norm(own - other) <= allowed) | ~length.isfinite())
    return torch.stack(agreed).all()


def _agree(first: _Evaluation, second: _Evaluation) -> bool:
    return bool(_values_agree(first, second) & _gradients_agree(first, second))


def affordable_sites(plan: Plan) -> tuple[list[str], bool]:
    """The sites of the plan that a plain run can evaluate, and whether those are all.

    The analysis never lays out a selection such as ``phi[z]``, but a plain run must.
    """
    trace = plan.trace
    terms = [term for term in trace.terms if not term.is_jacobian]
    roots = (term.density for term in terms if isinstance(term.density, Node))
    large = costly_selections(roots, trace.discrete)
    sites = [x.site for x in terms if not (isinstance(x.density, Node) and x.density in large)]
    return sites, not large


class Comparison:
    """``point`` has each latent's unconstrained value, in the model's type. Use with gradients."""

    def __init__(
        self, plan: Plan, point: Mapping[str, Tensor], sites: Sequence[str], defers: bool
    ) -> None:
        self.plan, self.trace, self.space = plan, plan.trace, plan.trace.workspace
        self.sites, self.defers = sites, defers
        self.point = {
            x: own.clone().requires_grad_(own.is_floating_point()) for x, own in point.items()
        }
        self.inputs = [own for own in self.point.values() if own.requires_grad]
        self.inputs += {id(x.leaf): x.leaf for x in self.trace.parameters.values()}.values()
        self.pieces: dict[str, list[BlockPiece]] = {site: [] for site in sites}
        for piece in plan.site_pieces:
            self.pieces.get(piece.site, []).append(piece)
        self.own_terms = {term.site: term for term in self.trace.terms if not term.is_jacobian}
        # Jacobians and placeholders, which the engine adds to the model's own terms.
        self.added_terms: dict[str, list[Term]] = {}
        for term in plan.terms:
            if term is not self.own_terms.get(term.site):
                self.added_terms.setdefault(term.site, []).append(term)
        self.piece_values = PieceValues(self.trace, plan.blocks, self.point)

    def findings(self) -> dict[str, Finding]:
        """What the comparison shows for each site."""
        work.add_runs(1.0)
        work.add(2 * sum(piece.work for piece in self.plan.site_pieces) + 40 * len(self.sites))
        try:
            densities = self._plain_run()
        except Exception:  # the model rejects the point, or cannot be run twice alike
            return {site: self._against_graph(site, Finding.UNCLEAR) for site in self.sites}
        found = dict.fromkeys(self.sites, Finding.AGREES)
        for site in self._disagreeing(self.sites, densities):
            found[site] = self._examine(site, densities.get(site))
        doubted = [x for x in found if found[x] in (Finding.DIFFERS, Finding.GRADIENT_DIFFERS)]
        for site in self._unrepeatable(doubted, densities):
            found[site] = self._against_graph(site, Finding.UNREPEATABLE)
        return found

    def _disagreeing(self, sites: Sequence[str], densities: Mapping[str, Tensor]) -> list[str]:
        """Found by halving, since each comparison costs a backward pass."""
        if self._simply_agree(sites, densities):
            return []
        if len(sites) == 1:
            return list(sites)
        halves = sites[: len(sites) // 2], sites[len(sites) // 2 :]
        return [site for half in halves for site in self._disagreeing(half, densities)]

    def _plain_run(self) -> dict[str, Tensor]:
        return plain_densities(self.trace, self.point, self.pieces.keys(), self.defers)

    def _unrepeatable(self, sites: list[str], densities: Mapping[str, Tensor]) -> list[str]:
        """Those that another run evaluates otherwise, as if the model drew batches from NumPy."""
        if not sites:
            return []
        try:
            again = self._plain_run()
        except Exception:
            return sites

        def is_same(first: Tensor | None, second: Tensor | None) -> bool:
            if first is None or second is None or first.shape != second.shape:
                return first is second
            return torch.allclose(first, second, rtol=1e-6, atol=0, equal_nan=True)

        return [site for site in sites if not is_same(densities.get(site), again.get(site))]

    def _evaluate(
        self, parts_by_site: Iterable[Iterable[Tensor]], weights: Tensor | None = None
    ) -> _Evaluation:
        """From the tensors whose elements add up to each site's log-density.

        Each site is multiplied by its entry of the ``(sites,)`` weights.
        """
        values, sizes, pending, rows = [], [], [], 0
        gradients: list[Tensor] | None = [self.space.zeros(*x.shape) for x in self.inputs]
        for number, parts in enumerate(parts_by_site):
            totals, magnitudes = [], []
            for part in map(self.space.real, parts):
                total = part.sum()
                totals.append(total.detach())
                magnitudes.append(torch.linalg.vector_norm(part.detach(), 1))
                if total.requires_grad:
                    pending.append(total if weights is None else total * weights[number])
                if (rows := rows + part.numel()) > _ROWS_PER_BACKWARD:
                    gradients, pending, rows = self._with_gradient(gradients, pending), [], 0
            values.append(sum(totals[1:], totals[0]))
            sizes.append(sum(magnitudes[1:], magnitudes[0]))
        gradients = self._with_gradient(gradients, pending)
        scale = 1.0 if weights is None else weights
        return _Evaluation(torch.stack(values) * scale, torch.stack(sizes) * scale, gradients)

    def _with_gradient(
        self, sums: list[Tensor] | None, totals: list[Tensor]
    ) -> list[Tensor] | None:
        if not sums or not totals:
            return sums
        try:
            found = torch.autograd.grad(
                torch.stack(totals).sum(), self.inputs, retain_graph=True, allow_unused=True
            )
        except RuntimeError:  # an operation has no derivative, or the model edits what it needs
            return None
        pairs = zip(sums, found, strict=True)
        return [old if new is None else old + self.space.real(new) for old, new in pairs]

    def _planned(self, sites: Sequence[str], weights: Tensor | None = None) -> _Evaluation:
        """The plan's value for the model's own term of each site."""

        def parts(site: str) -> Iterable[Tensor]:
            is_sharded = site in self.trace.sharded_sites
            ranks = 1 if is_sharded else self.plan.ranks.count  # each counts its share of the rest
            yield ranks * self.plan.constants[site]
            for piece in self.pieces[site]:
                rows = self.piece_values.rows(piece)
                yield rows if ranks == 1 else ranks * rows
            for block in self.plan.blocks:
                if site in block.bases:
                    yield -block.bases[site].log_det()
            for term in self.added_terms.get(site, ()):
                yield -self._replayed(term, is_wide=True)[0]

        return self._evaluate(map(parts, sites), weights)

    def _replayed(self, term: Term, is_wide: bool) -> tuple[Tensor, dict[Node, Tensor]]:
        """A term's elements from the graph, and the values of all its nodes."""
        if not isinstance(term.density, Node):
            return term.density, {}
        cuts = term.site in self.trace.cut_sites
        values = graph_values(self.trace, [term.density], self.point, is_wide=is_wide, cuts=cuts)
        return values[term.density], values

    def _simply_agree(self, sites: Sequence[str], densities: Mapping[str, Tensor]) -> bool:
        if not all(site in densities for site in sites):
            return False
        # So that a small site's gradient is not lost beside that of a large one.
        sizes = [torch.linalg.vector_norm(self.space.real(densities[x].detach()), 1) for x in sites]
        weights = 1 / (1 + torch.stack(sizes))
        try:
            planned = self._planned(sites, weights)
        except Exception:
            return False
        return _agree(planned, self._evaluate(([densities[site]] for site in sites), weights))

    def _against_graph(self, site: str, if_faithful: Finding) -> Finding:
        """For a site that the plain run says nothing about."""
        finding = self._examine(site, None, graph_only=True)
        return if_faithful if finding is Finding.AGREES else finding

    def _examine(self, site: str, density: Tensor | None, graph_only: bool = False) -> Finding:
        """Why the plan and the plain run's ``density`` differ, if it is by more than rounding."""
        term, plain = self.own_terms[site], None if density is None else self._evaluate([[density]])
        is_valid = plain is not None and plain.is_finite
        try:
            elements, values = self._replayed(term, is_wide=False)
        except Exception:
            return Finding.DIFFERS if is_valid else Finding.UNCLEAR
        narrow = wide = self._evaluate([[elements]])
        with contextlib.suppress(RuntimeError, TypeError):  # an operation may take only one type
            wide = self._evaluate([[self._replayed(term, is_wide=True)[0]]])
        try:
            planned = self._planned([site])
        except Exception:
            return Finding.DIFFERS if narrow.is_finite else Finding.UNCLEAR
        if not (narrow.is_finite and wide.is_finite):
            return Finding.DIFFERS if is_valid and not planned.is_finite else Finding.UNCLEAR

        eps = torch.finfo(elements.dtype).eps if elements.is_floating_point() else 0.0
        slack = _ROUNDING_MARGIN * (narrow.values - wide.values).abs()
        slack = slack + 4 * eps * largest_summands(values)
        slacks = [
            _ROUNDING_MARGIN * torch.linalg.vector_norm(one - other).nan_to_num(math.inf)
            for one, other in zip(narrow.gradients or (), wide.gradients or (), strict=False)
        ]
        if not (_values_agree(planned, wide, slack) & _gradients_agree(planned, wide, slacks)):
            return Finding.DIFFERS
        if graph_only:
            return Finding.AGREES
        if plain is None:
            return Finding.DIFFERS  # at this point the model has no such site
        if not _values_agree(planned, plain, slack):
            return Finding.UNCLEAR if not is_valid or is_saturated(values) else Finding.DIFFERS
        if not _gradients_agree(planned, plain, slacks):
            return Finding.UNCLEAR if is_saturated(values) else Finding.GRADIENT_DIFFERS
        return Finding.AGREES
