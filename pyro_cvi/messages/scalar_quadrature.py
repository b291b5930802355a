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

_ROW_WIDTH = 1024
# A node with less probability than this is not held against q if its value overflows.
_NEGLIGIBLE = 1e-9


def units_read(design: SparseDesign, factor: ScalarFamily) -> Tensor:
    return design.index[:, 0] // (design.size // len(factor.eta))


def scalar_moments(
    function: RowFunction, offset: Tensor, design: SparseDesign, factor: ScalarFamily
) -> Moments:
    units, per_unit = units_read(design, factor), design.size // len(factor.eta)
    # Beyond this, the value itself underflows or overflows.
    limit = (
        -torch.tensor(torch.finfo(offset.dtype).tiny, dtype=offset.dtype, device="cpu").log().item()
        / 2
    )
    values, naturals = [], []
    for rows in row_chunks(len(units), _ROW_WIDTH):
        free, mass = factor.grid(slice(None) if len(factor.eta) == 1 else units[rows])
        coordinates = factor.statistics(free.clamp(-limit, limit))[0]
        coef = offset.new_zeros(len(units[rows]), per_unit)
        coef.scatter_add_(1, design.index[rows] % per_unit, design.coef[rows])
        result = function(offset[rows] + (coordinates * coef).sum(-1), rows)
        result = torch.where(result.isfinite() | (mass > _NEGLIGIBLE), result, 0.0)
        value = (mass * result).sum(0)
        statistics = torch.where(mass.unsqueeze(-1) > 0, factor.statistics(free)[1], 0.0)
        centred = statistics - (mass.unsqueeze(-1) * statistics).sum(0)
        weighted = mass.unsqueeze(-1) * centred
        fisher = torch.einsum("qri,qrj->rij", weighted, centred)
        covariance = (weighted * (result - value).unsqueeze(-1)).sum(0)
        values.append(value)
        naturals.append(torch.linalg.solve_ex(fisher, covariance.unsqueeze(-1))[0].squeeze(-1))
    value = torch.cat(values)
    return Moments(value, error=1e-9 * value.abs(), natural=torch.cat(naturals))
