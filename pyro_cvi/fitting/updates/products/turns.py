"""Newton steps along the directions in which the two sides of a product trade scale or rotate.

For real tables a and b, and any K × K matrix A, the pair (a exp(A)ᵀ, b exp(-A)) has the same
inner products. Only the priors and q's variances care, which are thousands of times softer than a
row's own curvature. So the rows' steps hardly move along these K² directions, and they get a
step of their own. It is what turns the loadings under a horseshoe towards a sparse basis.

With an intercept m for each row of b, the pair (a + c, m - b c) is as flat, for any vector c.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cvi.factors.located import Located
from pyro_cvi.fitting.updates.products.memory import PartState
from pyro_cvi.fitting.updates.products.pulls import PartPull, PartView
from pyro_cvi.messages.products.symmetries import Symmetry
from pyro_cvi.messages.products.tables import Table
from pyro_cvi.utils import work
from pyro_cvi.utils.ranks.base import Ranks

_RATE, _MOMENTUM = 0.7, 0.85
_LONGEST_TURN = 0.3  # the Frobenius norm of A, with the columns of a at equal sizes
_CALLS = 120  # as ``work`` counts them


class _Quantities(NamedTuple):
    """All that a turn needs of one latent, each as ``(D,)`` or laid out as ``(R, K)``."""

    mean: Tensor
    variance: Tensor
    gradient: Tensor  # the ELBO's in the mean
    widening: Tensor  # and in the log of the standard deviation
    precision: Tensor  # in nats
    prior_curvature: Tensor

    def scaled(self, scale: Tensor) -> "_Quantities":
        """Return the same for the latent times these ``(D,)`` multipliers."""
        square = scale.square()
        return _Quantities(
            self.mean * scale,
            self.variance * square,
            self.gradient / scale,
            self.widening,
            self.precision / square,
            self.prior_curvature / square,
        )


def _quantities(view: PartView, pull: PartPull, state: PartState) -> dict[int, _Quantities]:
    """Return what a turn needs of each of a part's latents, by block index."""
    precision = view.precisions
    # What the products do not explain of a precision is taken for that of a sampled prior.
    unexplained = (precision - state.curvature.diagonal).clamp_(min=0)
    prior = pull.prior_curvature.where(pull.prior_curvature > 0, unexplained)
    gradients, precisions, priors = map(view.part.split, (pull.gradient, precision, prior))
    return {
        index: _Quantities(
            view.factors[n].location,
            1 / view.factors[n].location_precision,
            gradients[n],
            -view.weights[n] * pull.growths[n],
            precisions[n],
            priors[n],
        )
        for n, index in enumerate(view.part.block_indices)
    }


def _laid_out(side: Mapping[int, Table], latents: Mapping[int, _Quantities]) -> _Quantities:
    """Join the latents of one side into ``(R, K)`` tables."""
    by_latent = [list(map(table.laid_out, latents[index])) for index, table in side.items()]
    return _Quantities(*map(torch.cat, map(list, zip(*by_latent, strict=True))))


def _side_model(own: _Quantities, unexplained: Tensor, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """Return the ``(K, K)`` gradient and ``(K, K, K)`` curvature in A, for the move a ← a + a Aᵀ.

    The curvature is the priors', and what the other side's variances add: for each column, the
    share of its mean square that is ``unexplained`` by its means, times the precision.
    """
    gradient = own.gradient.mT @ own.mean + own.widening.sum(0).diag()
    softest = own.prior_curvature + unexplained * own.precision
    squares = (own.mean.unsqueeze(-1) * own.mean.unsqueeze(-2)).flatten(1)
    curvature = (softest.mT @ squares).unflatten(1, gradient.shape)
    return ranks.sum(gradient), ranks.sum(curvature + (softest.mT @ own.variance).diag_embed())


def _turn(
    symmetry: Symmetry, latents: Mapping[int, _Quantities], last: Tensor | None, rate: Tensor
) -> Tensor:
    """Return the ``(K, K)`` step A: a share of Newton's, and the momentum of the ``last`` one."""
    sharded = symmetry.ranks
    width = symmetry.width
    sides = [_laid_out(side, latents) for side in symmetry.sides]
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
    return turn / (length / _LONGEST_TURN).clamp(min=1)


def _flat(rows: Tensor, table: Table) -> Tensor:
    """Undo ``Table.laid_out``, and flatten the result."""
    return rows.reshape(-1, table.stride, table.width).mT.reshape(-1)


def _apply(
    symmetry: Symmetry,
    turn: Tensor,
    factors: dict[int, Located],
    velocities: Mapping[int, Tensor],
    scales: Mapping[int, Tensor],
) -> None:
    """Apply a step to the factors and to their ``(D,)`` velocities, both in place."""
    for side, exponent in zip(symmetry.sides, (turn.mT, -turn), strict=True):
        matrix = torch.linalg.matrix_exp(exponent)
        times = (-2 * exponent.diagonal()).exp()
        for index, table in side.items():
            means, velocity = factors[index].location, velocities[index]
            scale = scales.get(index, 1.0)
            shift = _flat(table.laid_out(means * scale) @ matrix, table) / scale - means
            each_times = _flat(times.expand(table.rows.count, -1), table)
            factors[index] = factors[index].moved(shift, each_times)
            velocity.copy_(_flat(table.laid_out(velocity * scale) @ matrix, table) / scale)


def _slide(
    symmetry: Symmetry,
    moving: int,
    latents: Mapping[int, _Quantities],
    rate: Tensor,
    scales: Mapping[int, Tensor],
) -> dict[int, Tensor]:
    """Return the shifts that add a vector c to each row of one side, and take it from intercepts.

    There are none unless all the tables of the other side have intercepts.
    """
    side, opposite = symmetry.sides[moving], symmetry.sides[1 - moving]
    if not opposite.keys() <= symmetry.intercepts.keys():
        return {}
    own, other = _laid_out(side, latents), _laid_out(opposite, latents)
    work.add(_CALLS, 10 * (own.mean.numel() + other.mean.numel()))
    intercepts = [latents[symmetry.intercepts[index]] for index in opposite]
    pull = torch.cat([each.gradient for each in intercepts])
    softest = torch.cat([each.prior_curvature for each in intercepts])
    own_ranks, other_ranks = symmetry.ranks[moving], symmetry.ranks[1 - moving]
    squares = other_ranks.sum(torch.stack([other.variance, other.mean.square()]).sum(1))
    stiffness = own.prior_curvature + squares[0] / squares.sum(0) * own.precision
    gradient = own_ranks.sum(own.gradient.sum(0)) - other_ranks.sum(pull @ other.mean)
    curvature = other_ranks.sum(other.mean.mT * softest @ other.mean)
    root, _ = torch.linalg.cholesky_ex(curvature + own_ranks.sum(stiffness.sum(0)).diag())
    newton = torch.cholesky_solve(gradient.unsqueeze(-1), root).squeeze(-1)
    slide = _RATE * rate * newton.nan_to_num(0.0, 0.0, 0.0)
    shifts = {
        index: _flat(slide.expand(table.rows.count, -1), table) / scales.get(index, 1.0)
        for index, table in side.items()
    }
    for index, table in opposite.items():
        shifts[symmetry.intercepts[index]] = -table.laid_out(latents[index].mean) @ slide
    return shifts


def turn_along(
    symmetries: Sequence[Symmetry],
    parts: Sequence[tuple[PartView, PartPull, PartState]],
    factors: dict[int, Located],
    lasts: Sequence[Tensor],
    share: float,
    scales: Mapping[int, Tensor],
) -> tuple[Tensor, ...]:
    """Move the stepped ``factors`` and the parts' new velocities in place, and return the turns.

    A turn's rate is this ``share`` of the highest among its latents that all ranks hold.
    ``scales`` has the multipliers of the latents that their tables hold scaled.
    """
    latents: dict[int, _Quantities] = {}
    velocities: dict[int, Tensor] = {}
    rates: dict[int, Tensor] = {}
    for view, pull, state in parts:
        indices = view.part.block_indices
        latents |= _quantities(view, pull, state)
        velocities |= zip(indices, view.part.split(state.velocity), strict=True)
        if not view.part.is_sharded:
            rates |= zip(indices, state.location_clocks.rates, strict=True)
    latents |= {index: latents[index].scaled(scale) for index, scale in scales.items()}
    turns = []
    for position, symmetry in enumerate(symmetries):
        own = [rates[index] for side in symmetry.sides for index in side if index in rates]
        last = lasts[position] if len(lasts) == len(symmetries) else None
        rate = share * torch.stack(own).max()
        for moving in range(2):
            for index, shift in _slide(symmetry, moving, latents, rate, scales).items():
                factors[index] = factors[index].moved(shift, shift.new_ones(()))
        turns.append(_turn(symmetry, latents, last, rate))
        _apply(symmetry, turns[-1], factors, velocities, scales)
    return tuple(turns)
