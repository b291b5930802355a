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

# Both tolerances leave room for a model that computes in float32.
_VALUE_TOLERANCE = 2e-5  # relative to the summed sizes of a site's terms
_GRADIENT_TOLERANCE = 1e-3  # relative to the length of the gradient in each input
_REPEAT_TOLERANCE = 1e-6  # relative, between two plain runs, which do the same arithmetic
# The difference that the model's own precision makes is one sample of rounding, so this multiple
# of it is allowed.
_ROUNDING_MARGIN = 10.0
_SUM_ROUNDINGS = 4  # units in the last place of its summands, that a sum may lose
# A log-density beyond this size holds the finite stand-in for log 0, perhaps with a small weight.
_LARGEST_DENSITY = -IMPOSSIBLE / 1e6
# After this many rows of pieces, a backward pass is taken so that their graph can be freed.
_ROWS_PER_BACKWARD = 2**16
# For counting work: each piece is evaluated and differentiated, and each site takes some calls.
_PASSES_PER_PIECE = 2
_CALLS_PER_SITE = 40


class Finding(Enum):
    """What a comparison shows about one site. Later members count as worse."""

    AGREES = auto()
    UNCLEAR = auto()  # at this point the program is invalid, or overflows or saturates
    UNREPEATABLE = auto()  # two plain runs differ, and the plan agrees with the graph
    DIFFERS = auto()
    GRADIENT_DIFFERS = auto()  # the plan is true to the graph, but the program alters a gradient


@dataclass(frozen=True)
class _Evaluation:
    """The log-densities of some sites at one point, and the gradient of their total."""

    values: Tensor  # (sites,)
    sizes: Tensor  # (sites,), the sums of the absolute values of their terms
    gradients: list[Tensor] | None  # of their total in each input; None if there is no backward

    @property
    def is_finite(self) -> bool:
        """Whether every value is finite, and free of the stand-in for log 0."""
        return bool((self.values.abs() < _LARGEST_DENSITY).all())


def _values_agree(first: _Evaluation, second: _Evaluation, slack: Tensor | float = 0.0) -> Tensor:
    """Return a boolean scalar: whether all values agree, to the tolerance plus ``slack``."""
    allowed = _VALUE_TOLERANCE * (1 + first.sizes + second.sizes) + slack
    return (((first.values - second.values).abs() <= allowed) & allowed.isfinite()).all()


def _gradients_agree(
    first: _Evaluation, second: _Evaluation, slacks: Sequence[Tensor] | None = None
) -> Tensor | bool:
    """Return whether the gradients agree in every input, to the tolerance plus its slack.

    An input is skipped if ``second`` has no finite gradient in it, as happens beside masked NaN.
    """
    if not first.gradients or not second.gradients:
        return True
    floor = _VALUE_TOLERANCE * (1 + (first.sizes + second.sizes).sum())
    agreed = []
    pairs = zip(first.gradients, second.gradients, strict=True)
    for input_index, (gradient, reference) in enumerate(pairs):
        length = torch.linalg.vector_norm(reference)
        slack = slacks[input_index] if slacks else 0.0
        allowed = _GRADIENT_TOLERANCE * length + floor + slack
        difference = torch.linalg.vector_norm(gradient - reference)
        agreed.append((difference <= allowed) | ~length.isfinite())
    return torch.stack(agreed).all()


def _agree(first: _Evaluation, second: _Evaluation) -> bool:
    return bool(_values_agree(first, second) & _gradients_agree(first, second))


def _is_same_density(first: Tensor | None, second: Tensor | None) -> bool:
    """Return whether two plain runs gave a site the same density. None stands for no such site."""
    if first is None or second is None or first.shape != second.shape:
        return first is second
    return torch.allclose(first, second, rtol=_REPEAT_TOLERANCE, atol=0, equal_nan=True)


def _rounding_slacks(
    narrow: _Evaluation, wide: _Evaluation, elements: Tensor, node_values: Mapping[Node, Tensor]
) -> tuple[Tensor, list[Tensor]]:
    """Return how much rounding can explain of a site's value, and of its gradient in each input.

    ``narrow`` and ``wide`` evaluate the site's graph in the model's types and in the engine's.
    ``elements`` and ``node_values`` are the term and its nodes in the model's types.
    """
    eps = torch.finfo(elements.dtype).eps if elements.is_floating_point() else 0.0
    value_slack = _ROUNDING_MARGIN * (narrow.values - wide.values).abs()
    value_slack = value_slack + _SUM_ROUNDINGS * eps * largest_summands(node_values)
    gradient_slacks = [
        _ROUNDING_MARGIN * torch.linalg.vector_norm(coarse - fine).nan_to_num(math.inf)
        for coarse, fine in zip(narrow.gradients or (), wide.gradients or (), strict=False)
    ]
    return value_slack, gradient_slacks


def affordable_sites(plan: Plan) -> tuple[list[str], bool]:
    """Return the sites of the plan that a plain run can evaluate, and whether those are all.

    The analysis never lays out a selection such as ``phi[z]``, but a plain run must.
    """
    trace = plan.trace
    terms = [term for term in trace.terms if not term.is_jacobian]
    roots = (term.density for term in terms if isinstance(term.density, Node))
    large = costly_selections(roots, trace.discrete)
    sites = [
        term.site
        for term in terms
        if not (isinstance(term.density, Node) and term.density in large)
    ]
    return sites, not large


class Comparison:
    """Compares some sites of a plan with a plain run at one point. Gradients must be enabled.

    ``point`` has each latent's unconstrained value, in the model's type. The gradients are taken in
    the continuous latents and in the model's parameters. ``defers`` is as for ``plain_densities``.
    """

    def __init__(
        self, plan: Plan, point: Mapping[str, Tensor], sites: Sequence[str], defers: bool
    ) -> None:
        self.plan = plan
        self.trace = plan.trace
        self.space = plan.trace.workspace
        self.sites = sites
        self.defers = defers
        self.point = {
            name: free.clone().requires_grad_(free.is_floating_point())
            for name, free in point.items()
        }
        self.inputs = [free for free in self.point.values() if free.requires_grad]
        # One tensor may go by two names.
        parameters = self.trace.parameters.values()
        self.inputs += {id(parameter.leaf): parameter.leaf for parameter in parameters}.values()
        self.pieces: dict[str, list[BlockPiece]] = {site: [] for site in sites}
        for piece in plan.site_pieces:
            if piece.site in self.pieces:
                self.pieces[piece.site].append(piece)
        self.own_terms = {term.site: term for term in self.trace.terms if not term.is_jacobian}
        # Jacobians and placeholders, which the engine adds to the model's own terms.
        self.added_terms: dict[str, list[Term]] = {}
        for term in plan.terms:
            if term is not self.own_terms.get(term.site):
                self.added_terms.setdefault(term.site, []).append(term)
        self.piece_values = PieceValues(self.trace, plan.blocks, self.point, plan.has_products)

    def findings(self) -> dict[str, Finding]:
        """Run the program, and return what the comparison shows for each site."""
        work.add_runs(1.0)
        piece_work = sum(piece.work for piece in self.plan.site_pieces)
        work.add(_PASSES_PER_PIECE * piece_work + _CALLS_PER_SITE * len(self.sites))
        found = dict.fromkeys(self.sites, Finding.AGREES)
        try:
            # The plain run's graph is the peak of a large product's memory. So it is first freed
            # during its backward pass, and built again only if something must be examined.
            is_large = self.plan.has_products
            if is_large and self._simply_agree(self.sites, self._plain_run(), frees_graph=True):
                return found
            densities = self._plain_run()
        except Exception:  # the model rejects the point, or cannot be run twice alike
            return {site: self._against_graph(site, Finding.UNCLEAR) for site in self.sites}
        for site in self._disagreeing(self.sites, densities):
            found[site] = self._examine(site, densities.get(site))
        failures = (Finding.DIFFERS, Finding.GRADIENT_DIFFERS)
        doubted = [site for site, finding in found.items() if finding in failures]
        for site in self._unrepeatable(doubted, densities):
            found[site] = self._against_graph(site, Finding.UNREPEATABLE)
        return found

    def _disagreeing(self, sites: Sequence[str], densities: Mapping[str, Tensor]) -> list[str]:
        """Return the sites at which the plan and the plain run's ``densities`` do not simply agree.

        They are found by bisection, since each comparison costs a backward pass.
        """
        if self._simply_agree(sites, densities):
            return []
        if len(sites) == 1:
            return list(sites)
        halves = sites[: len(sites) // 2], sites[len(sites) // 2 :]
        return [site for half in halves for site in self._disagreeing(half, densities)]

    def _plain_run(self) -> dict[str, Tensor]:
        return plain_densities(self.trace, self.point, self.pieces.keys(), self.defers)

    def _unrepeatable(self, sites: list[str], densities: Mapping[str, Tensor]) -> list[str]:
        """Return the sites to which a second plain run gives other densities than the first.

        That happens if the model has randomness outside torch, such as batches drawn by NumPy.
        """
        if not sites:
            return []
        try:
            again = self._plain_run()
        except Exception:
            return sites
        return [
            site for site in sites if not _is_same_density(densities.get(site), again.get(site))
        ]

    def _evaluate(
        self,
        parts_by_site: Iterable[Iterable[Tensor]],
        weights: Tensor | None = None,
        frees_graph: bool = False,
    ) -> _Evaluation:
        """Sum and differentiate the tensors whose elements add up to each site's log-density.

        Each site is multiplied by its entry of the ``(sites,)`` weights. With ``frees_graph``,
        the tensors cannot be differentiated again.
        """
        values = []
        sizes = []
        pending = []  # the totals that are not yet differentiated
        pending_rows = 0
        gradients: list[Tensor] | None = [self.space.zeros(*leaf.shape) for leaf in self.inputs]
        for site_index, parts in enumerate(parts_by_site):
            totals = []
            magnitudes = []
            for part in map(self.space.real, parts):
                total = part.sum()
                totals.append(total.detach())
                magnitudes.append(torch.linalg.vector_norm(part.detach(), 1))
                if total.requires_grad:
                    pending.append(total if weights is None else total * weights[site_index])
                pending_rows += part.numel()
                if pending_rows > _ROWS_PER_BACKWARD and not frees_graph:
                    gradients = self._with_gradient(gradients, pending)
                    pending = []
                    pending_rows = 0
            values.append(sum(totals[1:], totals[0]))
            sizes.append(sum(magnitudes[1:], magnitudes[0]))
        gradients = self._with_gradient(gradients, pending, frees_graph)
        scale = 1.0 if weights is None else weights
        return _Evaluation(torch.stack(values) * scale, torch.stack(sizes) * scale, gradients)

    def _with_gradient(
        self, sums: list[Tensor] | None, totals: list[Tensor], frees_graph: bool = False
    ) -> list[Tensor] | None:
        """Return ``sums`` plus the gradient of the scalar ``totals``, with one tensor per input.

        The result is None if this backward pass fails, or if an earlier one has.
        """
        if not sums or not totals:
            return sums
        try:
            found = torch.autograd.grad(
                torch.stack(totals).sum(),
                self.inputs,
                retain_graph=not frees_graph,
                allow_unused=True,
            )
        except RuntimeError:  # an operation has no derivative, or the model edits what it needs
            return None
        pairs = zip(sums, found, strict=True)
        return [old if new is None else old + self.space.real(new) for old, new in pairs]

    def _planned(self, sites: Sequence[str], weights: Tensor | None = None) -> _Evaluation:
        """Evaluate the model's own term of each site from the plan's constants and pieces.

        What the engine has added to the term is subtracted: a Jacobian, a placeholder, or the
        log-determinant of a change of basis.
        """

        def parts(site: str) -> Iterable[Tensor]:
            is_sharded = site in self.trace.sharded_sites
            # Each rank's plan holds only its share of a site that is not sharded.
            shares = 1 if is_sharded else self.plan.ranks.count
            yield shares * self.plan.constants[site]
            for piece in self.pieces[site]:
                rows = self.piece_values.rows(piece)
                yield rows if shares == 1 else shares * rows
            for block in self.plan.blocks:
                if site in block.bases:
                    yield -block.bases[site].log_det()
            for term in self.added_terms.get(site, ()):
                yield -self._replayed(term, is_wide=True)[0]

        return self._evaluate(map(parts, sites), weights)

    def _replayed(self, term: Term, is_wide: bool) -> tuple[Tensor, dict[Node, Tensor]]:
        """Return a term's elements as its graph gives them, and the values of all its nodes."""
        if not isinstance(term.density, Node):
            return term.density, {}
        cuts = term.site in self.trace.cut_sites
        values = graph_values(self.trace, [term.density], self.point, is_wide=is_wide, cuts=cuts)
        return values[term.density], values

    def _simply_agree(
        self, sites: Sequence[str], densities: Mapping[str, Tensor], frees_graph: bool = False
    ) -> bool:
        """Return whether the plan and the plain run agree on all the sites, without any slack."""
        if not all(site in densities for site in sites):
            return False
        # The weights keep a small site's gradient from being lost beside that of a large one.
        sizes = [
            torch.linalg.vector_norm(self.space.real(densities[site].detach()), 1) for site in sites
        ]
        weights = 1 / (1 + torch.stack(sizes))
        try:
            planned = self._planned(sites, weights)
        except Exception:
            return False
        plain = self._evaluate(([densities[site]] for site in sites), weights, frees_graph)
        return _agree(planned, plain)

    def _against_graph(self, site: str, if_faithful: Finding) -> Finding:
        """Compare the plan with the graph alone, and return ``if_faithful`` if the two agree.

        This serves a site about which the plain run says nothing.
        """
        finding = self._examine(site, None, graph_only=True)
        return if_faithful if finding is Finding.AGREES else finding

    def _examine(self, site: str, density: Tensor | None, graph_only: bool = False) -> Finding:
        """Return the finding for one site, with an allowance for the model's own rounding.

        The plan is compared first with the graph, and then, unless ``graph_only`` is set, with the
        plain run's ``density``. That is None if the plain run did not reach the site.
        """
        term = self.own_terms[site]
        plain = None if density is None else self._evaluate([[density]])
        is_valid = plain is not None and plain.is_finite
        try:
            elements, node_values = self._replayed(term, is_wide=False)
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

        slack, slacks = _rounding_slacks(narrow, wide, elements, node_values)
        if not (_values_agree(planned, wide, slack) & _gradients_agree(planned, wide, slacks)):
            return Finding.DIFFERS
        if graph_only:
            return Finding.AGREES
        if plain is None:
            return Finding.DIFFERS  # at this point the model has no such site
        if not _values_agree(planned, plain, slack):
            return Finding.UNCLEAR if not is_valid or is_saturated(node_values) else Finding.DIFFERS
        if not _gradients_agree(planned, plain, slacks):
            return Finding.UNCLEAR if is_saturated(node_values) else Finding.GRADIENT_DIFFERS
        return Finding.AGREES
