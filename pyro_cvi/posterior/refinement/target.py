"""The posterior's unnormalized density, on one flat vector of all the continuous latents."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from pyro_cvi.posterior.log_joint import Draws, LogJoint, log_jacobian
from pyro_cvi.tracing.graph import Node


def _zero_where_undefined(log_density: Tensor) -> Tensor:
    """Return the log-densities, with minus infinity wherever the model has overflowed."""
    return log_density.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


class Target:
    """A log joint as a function of *points*, each the D unconstrained values laid end to end."""

    def __init__(self, log_joint: LogJoint) -> None:
        self.log_joint = log_joint
        self.latents = log_joint.latents
        self.space = log_joint.space
        self.spans: dict[str, slice] = {}
        self.size = 0
        for name, latent in self.latents.items():
            self.spans[name] = slice(self.size, self.size + latent.size)
            self.size += latent.size

    def reading(self, names: Collection[str]) -> "Target":
        """Return the target without the terms that read none of the named latents."""
        trace = self.log_joint.trace
        graphs = (term for term in trace.terms if isinstance(term.density, Node))
        terms = [term for term in graphs if not term.density.latents.isdisjoint(names)]  # type: ignore[union-attr]
        return Target(LogJoint(replace(trace, terms=terms)))

    def positions(self, names: Iterable[str]) -> Tensor:
        """Return where in a point the named latents lie, in the order of the names."""
        everywhere = self.space.arange(self.size)
        return torch.cat([everywhere[:0], *(everywhere[self.spans[name]] for name in names)])

    def unpack(self, points: Tensor) -> dict[str, Tensor]:
        """Return each latent's ``(S, *free_shape)`` share of ``(S, D)`` points."""
        shares = points.split([latent.size for latent in self.latents.values()], -1)
        return {
            name: share.reshape(len(points), *latent.free_shape)
            for (name, latent), share in zip(self.latents.items(), shares, strict=True)
        }

    def pack(self, draws: Draws) -> Tensor:
        """Return the ``(S, D)`` points of these draws, which may have other latents too."""
        shares = (self.space.real(draws[name]) for name in self.latents)
        return torch.cat([share.reshape(len(share), -1) for share in shares], -1)

    def log_jacobian(self, point: Tensor, names: Iterable[str]) -> Tensor:
        """Return the scalar sum of the named latents' log Jacobians at one ``(D,)`` point."""
        free = self.unpack(point[None])
        return torch.cat([log_jacobian(self.latents[name], free[name]) for name in names]).sum()

    def batches(self, count: int) -> Iterator[slice]:
        """Divide ``count`` points into the batches that are evaluated together."""
        size = self.log_joint.batch_size
        return (slice(start, start + size) for start in range(0, count, size))

    def _by_batch(self, function: Callable[[Tensor], Tensor], points: Tensor, width: int) -> Tensor:
        """Return the function's ``(S, width)`` results, with NaN where a factorization fails."""

        def attempt(batch: Tensor) -> Tensor:
            try:
                return function(batch)
            except torch.linalg.LinAlgError:
                if len(batch) == 1:
                    return batch.new_full((1, width), torch.nan)
                return torch.cat([attempt(half) for half in batch.chunk(2)])

        return torch.cat([attempt(points[rows]) for rows in self.batches(len(points))])

    @torch.no_grad()
    def log_density(self, points: Tensor) -> Tensor:
        """Return the ``(S,)`` log-densities of ``(S, D)`` points."""
        values = self._by_batch(lambda x: self.log_joint(self.unpack(x))[:, None], points, 1)
        return _zero_where_undefined(values[:, 0])

    @torch.enable_grad()
    def with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ``(S,)`` log-densities, and their gradients with zeros where not finite."""

        def of_batch(batch: Tensor) -> Tensor:
            batch = batch.detach().requires_grad_()
            values = self.log_joint(self.unpack(batch))
            gradients = torch.zeros_like(batch)
            if values.requires_grad:
                (gradients,) = torch.autograd.grad(values.sum(), batch, materialize_grads=True)
            return torch.cat([values.detach()[:, None], gradients], -1)

        results = self._by_batch(of_batch, points, 1 + self.size)
        return _zero_where_undefined(results[:, 0]), results[:, 1:].nan_to_num(0.0, 0.0, 0.0)
