"""Newton steps along the directions in which the two sides of a product trade scale or rotate.

For real tables a and b, and any K × K matrix A, the pair (a exp(A)ᵀ, b exp(-A)) has the same
inner products. Only the priors and q's variances care, which are thousands of times softer than a
row's own curvature. So the rows' steps hardly move along these K² directions, and they get a
step of their own. It is what turns the loadings under a horseshoe towards a sparse basis.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cvi.factors.located import Located
from pyro_cvi.messages.products.curvature import ProductCurvature
from pyro_cvi.messages.products.tables import Table
from pyro_cvi.tracing.graph import Node
from pyro_cvi.utils import work
from pyro_cvi.utils.ranks.base import Ranks
from pyro_cvi.fitting.updates.products.knobs import K

_RATE, _MOMENTUM = K("rot", 0.7), K("rmom", 0.85)
_LONGEST_TURN = 0.2  # the norm of A, with the columns of a at equal sizes
_CALLS = 120  # as ``work`` counts them


class Column(NamedTuple):
    """All that a turn needs of one latent, each as ``(D,)`` or laid out as ``(R, K)``."""

    mean: Tensor
    variance: Tensor
    gradient: Tensor  # the ELBO's in the mean
    widening: Tensor  # and in the log of the standard deviation
    precision: Tensor  # in nats
    prior_curvature: Tensor


@dataclass(frozen=True)
class Symmetry:
    """Some tables that are real Gaussian latents, of which each left one multiplies right ones."""

    sides: tuple[dict[int, Table], dict[int, Table]]  # by block index

    @property
    def width(self) -> int:
        return next(iter(self.sides[0].values())).width


def symmetries_of(curvature: ProductCurvature) -> list[Symmetry]:
    """Return the symmetries whose step is affordable. Views that share a side share one too."""
    plan = curvature.plan
    real = {
        plan.trace.sources[block.names[0]]: index
        for index, block in enumerate(plan.blocks)
        if block.family.is_gaussian and not block.is_local
    }
    found: list[Symmetry] = []
    for predictor in (predictor for hub in curvature.hubs for predictor in hub.predictors):
        sources = [x.source for x in predictor.tables if isinstance(x.source, Node)]
        if len({real[source] for source in sources if source in real}) < 2:
            continue
        pair = [{real[x]: table} for x, table in zip(sources, predictor.tables, strict=True)]
        for known in found:
            if pair[0].keys() & known.sides[1].keys() or pair[1].keys() & known.sides[0].keys():
                pair.reverse()
            if pair[0].keys() & known.sides[0].keys() or pair[1].keys() & known.sides[1].keys():
                known.sides[0].update(pair[0])
                known.sides[1].update(pair[1])
                break
        else:
            found.append(Symmetry((pair[0], pair[1])))
    budget = plan.ranks.max(plan.svi_work)
    return [each for each in found if _is_usable(each, found, budget)]


def _is_usable(symmetry: Symmetry, found: Sequence[Symmetry], budget: float) -> bool:
    """Return whether each of its latents has this one role, and its K² × K² solve is affordable."""
    roles = [index for each in found for side in each.sides for index in side]
    own = [pair for side in symmetry.sides for pair in side.items()]
    is_plain = all(roles.count(index) == 1 and table.width == symmetry.width for index, table in own)
    return is_plain and work.operations(products=symmetry.width**6 / 3) <= budget


def _laid_out(side: Mapping[int, Table], columns: Mapping[int, Column]) -> Column:
    """Join the latents of one side into ``(R, K)`` tables."""
    by_latent = [list(map(table.laid_out, columns[index])) for index, table in side.items()]
    return Column(*map(torch.cat, map(list, zip(*by_latent, strict=True))))


def _side_model(own: Column, unexplained: Tensor, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """Return the ``(K, K)`` gradient and ``(K, K, K)`` curvature in A, for the move a ← a + a Aᵀ.

    The curvature is the priors', and what the other side's variances add: for each column, the
    share of its mean square that is ``unexplained`` by its means, times the precision.
    """
    gradient = own.gradient.mT @ own.mean + own.widening.sum(0).diag()
    softest = own.prior_curvature + unexplained * own.precision
    squares = (own.mean.unsqueeze(-1) * own.mean.unsqueeze(-2)).flatten(1)
    curvature = (softest.mT @ squares).unflatten(1, gradient.shape)
    return ranks.sum(gradient), ranks.sum(curvature + (softest.mT @ own.variance).diag_embed())


def turn_along(
    symmetry: Symmetry,
    columns: Mapping[int, Column],
    sharded: Sequence[Ranks],
    last: Tensor | None,
    rate: float | Tensor,
) -> Tensor:
    """Return the ``(K, K)`` step A. ``sharded`` has the ranks over which each side's rows lie."""
    width = symmetry.width
    sides = [_laid_out(side, columns) for side in symmetry.sides]
    rows = sum(len(side.mean) for side in sides)
    work.add(_CALLS, 30 * rows * width, rows * width**3 + width**6 / 3)
    variances, squares = [], []
    for side, ranks in zip(sides, sharded, strict=True):
        variances.append(ranks.sum(side.variance.sum(0)))
        squares.append(ranks.sum(side.mean.square().sum(0)) + variances[-1])
    left_gradient, left = _side_model(sides[0], variances[1] / squares[1], sharded[0])
    right_gradient, right = _side_model(sides[1], variances[0] / squares[0], sharded[1])

    identity = torch.eye(width, dtype=left.dtype, device=left.device)
    curvature = torch.einsum("klm,kn->klnm", left, identity)
    curvature = curvature + torch.einsum("lkn,lm->klnm", right, identity)
    root, _ = torch.linalg.cholesky_ex(curvature.reshape(width**2, -1))
    newton = torch.cholesky_solve((left_gradient - right_gradient.mT).reshape(-1, 1), root)
    turn = _RATE * rate * newton.reshape(width, width).nan_to_num(0.0, 0.0, 0.0)
    if last is not None:
        turn = turn + _MOMENTUM * last
    sizes = squares[0].sqrt()
    length = torch.linalg.matrix_norm(turn * sizes / sizes.unsqueeze(-1))
    return turn / (length / (_LONGEST_TURN * K("lw", 1.5))).clamp(min=1)


def _flat(rows: Tensor, table: Table) -> Tensor:
    """Undo ``Table.laid_out``, and flatten the result."""
    return rows.reshape(-1, table.stride, table.width).mT.reshape(-1)


def turned(
    symmetry: Symmetry, turn: Tensor, factors: dict[int, Located], velocities: Mapping[int, Tensor]
) -> None:
    """Apply a step to the factors and to their ``(D,)`` velocities, both in place."""
    for side, exponent in zip(symmetry.sides, (turn.mT, -turn), strict=True):
        matrix = torch.linalg.matrix_exp(exponent)
        times = (-2 * exponent.diagonal()).exp()
        for index, table in side.items():
            means, velocity = factors[index].location, velocities[index]
            shift = _flat(table.laid_out(means) @ matrix, table) - means
            each_times = _flat(times.expand(table.rows.count, -1), table)
            factors[index] = factors[index].moved(shift, each_times)
            velocity.copy_(_flat(table.laid_out(velocity) @ matrix, table))
