"""A Gaussian factor as the model sees it, where some latents are held in another basis."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.factors.designs.base import SparseDesign
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.factors.gaussian.bases import Basis, RunningSums, Whitening
from pyro_cvi.factors.gaussian.dense import DenseGaussian

# The spans of a block's coordinates that have a basis, in order, each with its basis.
Spans = Sequence[tuple[slice, Basis]]


def mapped(flat: Tensor, bases: Spans, method: str = "forward") -> Tensor:
    """Apply the named method of each basis to its span of the last axis, and keep the rest."""
    parts = []
    done = 0
    for span, basis in bases:
        parts += [flat[..., done : span.start], getattr(basis, method)(flat[..., span])]
        done = span.stop
    return torch.cat([*parts, flat[..., done:]], -1) if parts else flat


@dataclass(frozen=True)
class MappedGaussian:
    """The distribution of the values u, given the Gaussian ``inner`` over the coordinates c."""

    inner: Gaussian
    bases: Spans

    @cached_property
    def mean(self) -> Tensor:
        return mapped(self.inner.mean, self.bases)

    def _coordinates(self, span: slice) -> Tensor:
        """Return the indices of the coordinates in the span."""
        return torch.arange(span.start, span.stop, device=self.mean.device)

    def _whitened_root(self, span: slice, basis: Whitening) -> Tensor:
        """Return the ``(B, N, N)`` lower roots of the covariances of a whitened span's vectors."""
        return basis.root @ self.inner.covariance_root(self._coordinates(span).view_as(basis.shift))

    @cached_property
    def marginal_variance(self) -> Tensor:
        """The ``(D,)`` variances of u."""
        variance = self.inner.marginal_variance.clone()
        for span, basis in self.bases:
            if isinstance(basis, Whitening):
                variance[span] = self._whitened_root(span, basis).square().sum(-1).reshape(-1)
            elif isinstance(basis, RunningSums):
                coef, index = basis.slots()
                design = SparseDesign(coef, index + span.start, len(variance))
                variance[span] = self.inner.variance(design)
        return variance

    def covariance_root(self, index: Tensor) -> Tensor:
        """Return the lower roots of the covariances of u, from ``(..., E)`` to ``(..., E, E)``.

        All the indices must belong to one latent. If that is whitened and E is the length of its
        vectors, the rows of ``index`` must be all those vectors in order.
        """
        first = int(index.reshape(-1)[0])
        for span, basis in self.bases:
            if not span.start <= first < span.stop:
                continue
            if isinstance(basis, Whitening) and index.shape[-1] == basis.shift.shape[-1]:
                return self._whitened_root(span, basis).reshape(*index.shape, -1)
            rows = basis.linear(self.inner.covariance_root(self._coordinates(span)).mT).mT
            selected = rows[index - span.start]
            return torch.linalg.cholesky(selected @ selected.mT)
        return self.inner.covariance_root(index)

    def draw(self, noise: Tensor) -> Tensor:
        """Map ``(..., D)`` standard normal noise to draws of u."""
        return mapped(self.inner.draw(noise), self.bases)

    def log_prob(self, value: Tensor, kept: Tensor | None = None) -> Tensor:
        """Return the log-density of ``(..., D)`` values u, with the Jacobians of all the bases.

        The mask ``kept`` is passed on to the inner Gaussian, so it selects coordinates c.
        """
        of_coordinates = self.inner.log_prob(mapped(value, self.bases, "inverse"), kept)
        return of_coordinates - sum(basis.log_det() for _, basis in self.bases)


def rebased(factor: Gaussian, old: Spans, new: Spans) -> DenseGaussian | None:
    """Return the same distribution of the latents in the ``new`` bases, as a dense Gaussian.

    ``factor`` is in the ``old`` bases. The result is None if the new precision is not finite.
    """

    def moved(coordinates: Tensor) -> Tensor:
        return mapped(mapped(coordinates, old), new, "inverse")

    mean = moved(factor.mean)
    # The draws from the unit vectors deviate from the mean by the rows of a root of Σ.
    rows = moved(factor.draw(torch.ones_like(mean).diag())) - mean
    # With Σ = Rᵀ R for a lower triangular R, R⁻¹ is the precision's factor. QR squares nothing.
    root = torch.linalg.qr(rows.flip(-1), mode="r").R.flip(0, 1)
    root = root * root.diagonal().sign()[:, None]
    tril = torch.linalg.solve_triangular(root, torch.ones_like(mean).diag(), upper=False)
    return DenseGaussian(mean, tril) if tril.isfinite().all() else None
