"""Proposals that are mixtures of affine maps from standard normal noise to points."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.costs import WITH_GRADIENT
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.factors.gaussian.mapped import mapped
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.posterior.refinement.target import Target
from pyro_cvi.utils import work

_CHUNK_ELEMENTS = 2**22  # of the points that are drawn at once, which bounds the temporaries
# For counting work. A structured factor is solved in about log₂ D levels.
_CALLS_PER_MAP, _CALLS_PER_LEVEL, _PASSES_OVER_NOISE = 5, 8, 10


class AffineMap(Protocol):
    """A map from E noises to a point. It may hold some of the point's coordinates fixed."""

    @property
    def log_det(self) -> Tensor:
        """log |det| of its Jacobian in the other coordinates, as a scalar."""

    def __call__(self, noise: Tensor) -> Tensor:
        """Map ``(S, E)`` noise to ``(S, D)`` points, differentiably."""


@dataclass(frozen=True)
class DenseMap:
    """The map u = mean + root · ε, with a ``(D, D)`` root, or a ``(D,)`` one for its diagonal."""

    mean: Tensor
    root: Tensor

    @property
    def log_det(self) -> Tensor:
        return self.root.log().sum() if self.root.dim() == 1 else self.root.slogdet()[1]

    def __call__(self, noise: Tensor) -> Tensor:
        work.add(_CALLS_PER_MAP, noise.numel(), len(noise) * self.root.numel())
        return self.mean + (noise * self.root if self.root.dim() == 1 else noise @ self.root.mT)

    def after(self, first: "DenseMap") -> "DenseMap":
        """Return the map that applies ``first``, whose root is of the same kind, and then this."""
        root = self.root * first.root if self.root.dim() == 1 else self.root @ first.root
        return DenseMap(self(first.mean[None])[0], root)

    def inverse(self, points: Tensor) -> Tensor:
        if self.root.dim() == 1:
            return (points - self.mean) / self.root
        return torch.linalg.solve(self.root, (points - self.mean).mT).mT


def stored_elements(blocks: Sequence[Block]) -> int:
    """Return about how many numbers the Gaussian factors of these blocks hold."""
    return sum(block.structure.stored_elements(block.size, block.pattern) for block in blocks)


@dataclass(frozen=True)
class FactorMap:
    """The map by which Gaussian factors of q are drawn from, beside d fixed coordinates."""

    fixed: Tensor  # (d,)
    blocks: Sequence[Block]
    factors: Sequence[Any]
    order: Tensor  # (D,), where each coordinate of a point lies among those and the blocks'

    @cached_property
    def log_det(self) -> Tensor:
        of_factors = [-factor.log_det_precision / 2 for factor in self.factors]
        of_bases = [basis.log_det() for block in self.blocks for _, basis in block.based_spans]
        return torch.stack([*of_factors, *of_bases]).sum()

    @cached_property
    def _stored(self) -> int:
        return stored_elements(self.blocks)

    def __call__(self, noise: Tensor) -> Tensor:
        calls = sum(_CALLS_PER_LEVEL * block.size.bit_length() for block in self.blocks)
        elements, products = _PASSES_OVER_NOISE * noise.numel(), len(noise) * self._stored
        passes = WITH_GRADIENT if noise.requires_grad else 1
        work.add(passes * work.operations(calls, elements, products))
        shares = noise.split([block.size for block in self.blocks], -1)
        values = [
            mapped(factor.draw(share), block.based_spans)
            for block, factor, share in zip(self.blocks, self.factors, shares, strict=True)
        ]
        return torch.cat([self.fixed.expand(len(noise), -1), *values], -1)[:, self.order]


def map_of_fit(target: Target, fitted: ElboEstimate, draws: Tensor) -> FactorMap:
    """Return the fit's q as a map. Any family but the Gaussian gives way to its moments.

    Those are taken from the fit's ``(S, D)`` draws.
    """
    blocks, factors = [], []
    for block, factor in zip(fitted.plan.blocks, fitted.factors, strict=True):
        if block.family.is_discrete:
            continue
        if not block.family.is_gaussian:
            own = draws[:, target.positions(block.names)]
            block = Block(block.latents, Gaussian)
            factor = block.factor_class.independent(own.mean(0), own.var(0))
        blocks.append(block)
        factors.append(factor)
    order = target.positions(name for block in blocks for name in block.names).argsort()
    return FactorMap(draws.new_zeros(0), blocks, factors, order)


@dataclass(frozen=True)
class Composed:
    """A map that is applied to noise after that has been moved and stretched."""

    outer: AffineMap
    inner: DenseMap

    @cached_property
    def log_det(self) -> Tensor:
        return self.outer.log_det + self.inner.log_det

    def __call__(self, noise: Tensor) -> Tensor:
        return self.outer(self.inner(noise))


def systematic_choice(probabilities: Tensor, count: int) -> Tensor:
    """Return ``count`` ascending indices, each as often as its probability says, rounded."""
    ends = probabilities.cumsum(0)
    places = torch.arange(count, device=ends.device) + ends.new_empty(()).uniform_()
    return torch.searchsorted(ends, places * ends[-1] / count).clamp(max=len(ends) - 1)


@dataclass(frozen=True)
class Mixture:
    """J affine maps. A draw chooses one of them, and gives it standard normal noise.

    The posterior on pairs of a choice and a noise is this proposal times exp(``log_weights``).
    """

    target: Target
    map_of: Callable[[int], AffineMap]
    noise_size: int  # E
    probabilities: Tensor  # (J,), of choosing each map
    log_volumes: (
        Tensor  # (J,), the share of the space of the fixed coordinates that each stands for
    )

    @staticmethod
    def of_one(target: Target, only: AffineMap) -> "Mixture":
        """Return the mixture of a single map that fixes no coordinate."""
        return Mixture(
            target, lambda _: only, target.size, target.space.ones(1), target.space.zeros(1)
        )

    def _normals(self, count: int) -> Tensor:
        return self.probabilities.new_empty(count, self.noise_size).normal_()

    def _by_map(self, choices: Tensor) -> Iterator[tuple[AffineMap, Tensor]]:
        """Yield each map that was chosen, with the positions of the draws that chose it."""
        ordered, order = choices.sort()
        chosen, counts = ordered.unique_consecutive(return_counts=True)
        return zip(map(self.map_of, chosen.tolist()), order.split(counts.tolist()), strict=True)

    def points(self, choices: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ``(S, D)`` points of some draws, and their ``(S,)`` log-densities here."""
        shares, log_dets, positions = [], [], []
        for chosen, rows in self._by_map(choices):
            shares.append(chosen(noise[rows]))
            log_dets.append(chosen.log_det.expand(len(rows)))
            positions.append(rows)
        back = torch.cat(positions).argsort()
        of_choices = (self.probabilities.log() - self.log_volumes)[choices]
        of_noise = -(noise.square().sum(-1) + self.noise_size * math.log(2 * math.pi)) / 2
        return torch.cat(shares)[back], of_choices + of_noise - torch.cat(log_dets)[back]

    def drawn_points(self, count: int) -> tuple[Tensor, Tensor]:
        """Return what ``points`` does for new draws, which are in the order of their maps."""
        choices = systematic_choice(self.probabilities, count)
        points = self.probabilities.new_empty(count, self.target.size)
        log_proposal = self.probabilities.new_empty(count)
        length = max(1, _CHUNK_ELEMENTS // self.target.size)
        for rows in (slice(start, start + length) for start in range(0, count, length)):
            some = choices[rows]
            points[rows], log_proposal[rows] = self.points(some, self._normals(len(some)))
        return points, log_proposal

    def weighted_draws(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return the ``(S,)`` choices, ``(S, E)`` noise and ``(S,)`` log weights of new draws."""
        choices, noise = systematic_choice(self.probabilities, count), self._normals(count)
        points, log_proposal = self.points(choices, noise)
        return choices, noise, self.target.log_density(points) - log_proposal
