"""Average a function of one predictor that is normal given a few columns of a cubature.

An outer rule runs over the given columns. At each of its P points, the predictor's mean and
variance have a closed form in every row, and the function is integrated as any other is.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.integrands import RowFunction
from pyro_cvi.compiler.forms.nesting import Nesting
from pyro_cvi.compiler.planning.costs import WITH_GRADIENT, nested_arithmetic
from pyro_cvi.compiler.planning.plan import Columns
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.messages.conjugate import Moments, square_moments
from pyro_cvi.messages.cubature import column_moments, send_columns, with_floor
from pyro_cvi.messages.quadrature import quadrature_moments
from pyro_cvi.messages.rules import outer_rule
from pyro_cvi.utils import work
from pyro_cvi.utils.numerics import row_chunks

_CALLS = 60  # of torch in one pass, beside those of the quadrature, as ``work`` counts them


class _Given(NamedTuple):
    """A chunk of n rows at the P points of the outer rule."""

    columns: Tensor  # (P, G), the values of the given columns
    mean: Tensor  # (P, n), of the predictor
    variance: Tensor  # (P, n)


class NestedRule:
    """The expectation of a nested cubature's function under one q, and its messages.

    ``tol`` is as for ``quadrature_moments``.
    """

    def __init__(self, columns: Columns, factors: Sequence[Factor], tol: float) -> None:
        assert columns.nesting is not None
        self.columns = columns
        self.nesting: Nesting = columns.nesting
        self.tol = tol if self.nesting.is_smooth else 0.0
        self.mean, self.covariance = column_moments(columns, factors)
        rows, length = self.mean.shape
        self.given = list(self.nesting.given)
        self.others = [column for column in range(length) if column not in self.given]
        self.points, self.weights = outer_rule(rows, len(self.given), self.mean)
        self.work = _CALLS + nested_arithmetic(rows, len(self.weights), length)

    def _chunks(self) -> Iterator[slice]:
        return row_chunks(len(self.mean), len(self.weights) * len(self.others))

    def _coefficients(self, given: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        """Return the predictor's ``(P, n)`` offset, and ``(P, E - G, n)`` slopes in the others.

        ``given`` is ``(P, G)``. The last axes have size one where all the rows agree.
        """
        count = len(self.others)
        probes = given.new_zeros(len(given), 1 + count, self.mean.shape[-1])
        probes[..., self.given] = given[:, None]
        probes[:, 1:, self.others] = given.new_ones(count).diag()

        def head(points: Tensor, chosen: slice) -> Tensor:
            values = self.nesting.head.values(points.flatten(0, 1)[..., None], chosen)
            return values.to(given.dtype).reshape(*points.shape[:2], -1)

        if self.nesting.has_common_slopes:
            values = head(probes, slice(0, 1))
            return head(probes[:, :1], rows)[:, 0], values[:, 1:] - values[:, :1]
        values = head(probes, rows)
        return values[:, 0], values[:, 1:] - values[:, :1]

    def _at_points(self, rows: slice, mean: Tensor, covariance: Tensor) -> _Given:
        """Condition n rows, whose moments are ``(n, E)`` and ``(n, E, E)``, on each point."""
        given, others = self.given, self.others
        root, failed = torch.linalg.cholesky_ex(with_floor(covariance[0, given][:, given]))
        root = root.masked_fill(failed > 0, torch.nan)
        values = mean[0, given] + self.points @ root.mT
        # With the rows last, the sums over the few columns are matrix products.
        of_others = covariance.permute(1, 2, 0)[others]
        whitening = torch.linalg.solve_triangular(
            root, values.new_ones(len(root)).diag(), upper=False
        )
        gain = whitening @ of_others[:, given]  # (E - G, G, n)
        rest = of_others[:, others] - (gain[:, None] * gain).sum(2)
        offset, slopes = self._coefficients(values, rows)
        means = torch.cat([mean.mT[others, None], gain], 1)
        ones_and_points = torch.cat([torch.ones_like(self.points[:, :1]), self.points], -1)
        if slopes.shape[-1] == 1:
            by_means = slopes * ones_and_points[:, None]
            centre = offset + by_means.flatten(1) @ means.flatten(0, 1)
            variance = (slopes * slopes.mT).flatten(1) @ rest.flatten(0, 1)
        else:
            centre = offset + (slopes * (ones_and_points @ means).transpose(0, 1)).sum(1)
            products = (
                slope[:, None] * row for slope, row in zip(slopes.unbind(1), rest, strict=True)
            )
            variance = (sum(products, torch.zeros_like(slopes)) * slopes).sum(1)
        return _Given(values, centre, variance.clamp(min=0))

    def _tail(self, rows: slice, at: _Given) -> RowFunction:
        """Return the function for P n rows, which are the chunk's n rows at each point in turn."""
        points, count = at.mean.shape
        places = torch.arange(points * count, device=at.mean.device)
        data_rows = places[:count].repeat(points) + rows.start

        def function(predictors: Tensor, chosen: slice | Tensor) -> Tensor:
            if self.nesting.reads_given:
                given = at.columns.mT[:, places[chosen] // count]
                predictors = torch.cat(
                    [predictors[:, None], given.expand(len(predictors), -1, -1)], 1
                )
            return self.nesting.tail(predictors, data_rows[chosen])

        return function

    def _integrated(self, rows: slice, at: _Given) -> Tensor:
        """Return the four ``Moments`` of the tail at each point, as ``(4, P, n)``."""
        if self.nesting.is_square:
            value, slope, curvature, _, _ = square_moments(at.mean.detach(), at.variance.detach())
            assert slope is not None and curvature is not None
            return torch.stack([value, slope, curvature, torch.zeros_like(value)])
        mean, variance = at.mean.detach().reshape(-1), at.variance.detach().reshape(-1)
        # A plain cubature refines nothing either, and would have fewer nodes.
        refines = not self.nesting.is_smooth
        moments = quadrature_moments(self._tail(rows, at), mean, variance, self.tol, refines)
        return torch.stack([x for x in moments if x is not None]).view(-1, *at.mean.shape)

    def _value(self, at: _Given, integrals: Tensor) -> Tensor:
        """Return the ``(n,)`` expectations, with Stein's derivatives as their gradient."""
        value, slope, curvature, _ = integrals
        if torch.is_grad_enabled():
            change = slope.detach() * at.mean - curvature.detach() * at.variance / 2
            value = value + (change - change.detach())
        return self.weights @ value

    def moments(self) -> Moments:
        """Return the ``(R,)`` expectation and its error, with the ``(P, R)`` inner derivatives."""
        work.add(self.work)
        values, integrals = [], []
        for rows in self._chunks():
            at = self._at_points(rows, self.mean[rows], self.covariance[rows])
            integrals.append(self._integrated(rows, at))
            values.append(self._value(at, integrals[-1]))
        _, slope, curvature, error = torch.cat(integrals, -1).detach()
        return Moments(torch.cat(values), slope, curvature, self.weights @ error)

    def send(self, block_index: int, moments: Moments, scale: Tensor, messages: Messages) -> None:
        """Add one block's message, as ``send_cubature`` does, given the result of ``moments``."""
        assert moments.slope is not None and moments.curvature is not None
        work.add(WITH_GRADIENT * self.work)
        by_mean, by_covariance = torch.empty_like(self.mean), torch.empty_like(self.covariance)
        for rows in self._chunks():
            with torch.enable_grad():
                mean = self.mean[rows].detach().requires_grad_()
                covariance = self.covariance[rows].detach().requires_grad_()
                at = self._at_points(rows, mean, covariance)
                if self.nesting.reads_given:  # the tail's own gradient in them is needed too
                    value = self._value(at, self._integrated(rows, at))
                else:
                    slope, curvature = moments.slope[:, rows], moments.curvature[:, rows]
                    value = self.weights @ (slope * at.mean - curvature * at.variance / 2)
                by_mean[rows], by_covariance[rows] = torch.autograd.grad(
                    value @ scale[rows].detach(), [mean, covariance]
                )
        curvatures = -(by_covariance + by_covariance.mT)
        send_columns(self.columns, block_index, by_mean, curvatures, messages)
