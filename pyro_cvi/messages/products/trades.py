"""Find the ways in which whole positive latents can trade scale, and leave each entry as it is.

In ``gain * (a @ b)``, all of ``gain`` may double if all of ``a`` halves. In logarithms such a trade
adds one number to each latent, and the products' gradient is orthogonal to it at every point. So
the trades are the null space of that gradient, summed within each latent, at a few points.
"""

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.costs import WITH_GRADIENT
from pyro_cvi.messages.draws import fixed_normals
from pyro_cvi.messages.products.parts import Part
from pyro_cvi.messages.products.terms import ProductTerms
from pyro_cvi.utils import work

_SPREAD = 0.3  # of the points around q's centre
_ROUNDING = 1e-5  # a singular value below this share of the gradients' length counts as zero


def trades_of(part: Part, location: Tensor, terms: ProductTerms) -> Tensor | None:
    """Return an ``(L, T)`` orthonormal basis of the trades, or None if there are none.

    The part must hold all the sampled latents. ``location`` is its ``(D,)`` centre.
    """
    traders = [n for n, role in enumerate(part.roles) if role.is_positive_factor]
    if len(traders) < 2:
        return None
    rows = []
    for seed in range(len(traders) + 1):
        work.add(WITH_GRADIENT * sum(term.work for term in terms.products.values()))
        offsets = fixed_normals(seed, (len(part.roles),), location)
        noise = fixed_normals(seed, location.shape, location) + part.spread(offsets)
        gradients = _gradients(part, location + _SPREAD * noise, terms)
        sums = torch.stack([gradients[n].sum() for n in traders])
        rows.append(sums / sum(gradients[n].abs().sum() for n in traders))
    matrix = torch.stack(rows)
    if not matrix.isfinite().all():
        return None
    _, sizes, directions = torch.linalg.svd(matrix, full_matrices=False)
    flat = directions[sizes < _ROUNDING]
    if not len(flat):
        return None
    basis = location.new_zeros(len(part.roles), len(flat))
    basis[traders] = flat.mT
    return basis


@torch.enable_grad()
def _gradients(part: Part, location: Tensor, terms: ProductTerms) -> list[Tensor]:
    """Return the products' gradient in each latent, at a ``(D,)`` point."""
    leaf = location.detach().requires_grad_()
    point = {
        role.latent.name: share.reshape(role.latent.free_shape).to(role.latent.dtype)
        for role, share in zip(part.roles, part.split(leaf), strict=True)
    }
    sides = terms.sides(point)
    total = torch.stack([term.total(sides) for term in terms.products.values()]).sum()
    return list(part.split(torch.autograd.grad(total, leaf)[0]))
