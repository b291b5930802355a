"""Expectations of a function of one Gamma or Beta variable.

The message is F⁻¹ Cov[T, f]: the regression of f on the sufficient statistics. Both moments come
from the same nodes, so a conjugate f is recovered exactly.
"""

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.integrands import RowFunction
from pyro_cvi.factors.designs.base import SparseDesign
from pyro_cvi.factors.families.positive_parameters import ScalarFamily
from pyro_cvi.messages.conjugate import Moments
from pyro_cvi.utils.numerics import row_chunks

# About how many elements one row's temporaries take, over all the nodes of its grid.
_ROW_WIDTH = 1024
# A node with less probability than this is not held against q if its value overflows.
_NEGLIGIBLE = 1e-9
# The relative error that is reported for an expectation, since the grid gives no estimate of it.
_RELATIVE_ERROR = 1e-9


def units_read(design: SparseDesign, factor: ScalarFamily) -> Tensor:
    """Return which of the factor's independent variables each row reads, with shape ``(R,)``."""
    return design.index[:, 0] // (design.size // len(factor.eta))


def scalar_moments(
    function: RowFunction, offset: Tensor, design: SparseDesign, factor: ScalarFamily
) -> Moments:
    """Return E[f] as ``(R,)`` and the natural message as ``(R, 2)``, for f of ``offset + A u``.

    Each row of the design A must read just one of the factor's variables.
    """
    units = units_read(design, factor)
    coordinates_per_unit = design.size // len(factor.eta)
    # Beyond this unconstrained value, the square of the variable underflows or overflows.
    tiny = torch.tensor(torch.finfo(offset.dtype).tiny, dtype=offset.dtype, device="cpu")
    limit = -tiny.log().item() / 2
    values = []
    naturals = []
    for rows in row_chunks(len(units), _ROW_WIDTH):
        # Both are (nodes, rows), or (nodes, 1) if all rows read the same variable.
        free, mass = factor.grid(slice(None) if len(factor.eta) == 1 else units[rows])
        coordinates = factor.statistics(free.clamp(-limit, limit))[0]
        coef = offset.new_zeros(len(units[rows]), coordinates_per_unit)
        coef.scatter_add_(1, design.index[rows] % coordinates_per_unit, design.coef[rows])
        at_nodes = function(offset[rows] + (coordinates * coef).sum(-1), rows)
        at_nodes = torch.where(at_nodes.isfinite() | (mass > _NEGLIGIBLE), at_nodes, 0.0)
        value = (mass * at_nodes).sum(0)
        values.append(value)

        statistics = torch.where(mass.unsqueeze(-1) > 0, factor.statistics(free)[1], 0.0)
        centred = statistics - (mass.unsqueeze(-1) * statistics).sum(0)
        weighted = mass.unsqueeze(-1) * centred
        fisher = torch.einsum("qri,qrj->rij", weighted, centred)
        covariance = (weighted * (at_nodes - value).unsqueeze(-1)).sum(0)
        naturals.append(torch.linalg.solve_ex(fisher, covariance.unsqueeze(-1))[0].squeeze(-1))
    value = torch.cat(values)
    return Moments(value, error=_RELATIVE_ERROR * value.abs(), natural=torch.cat(naturals))
