"""Random tensor programs, built from operations that people write."""

import torch
from torch.nn import functional

SHAPES = {"a": (3,), "b": (2, 3), "c": ()}


class Expression:
    """A seeded program: calling it again repeats the same operations and constants."""

    def __init__(self, rng, nonlinear):
        self.seed, self.nonlinear = rng.randrange(2**30), nonlinear
        self.rng_class = type(rng)

    def __call__(self, latents):
        self.rng = self.rng_class(self.seed)
        self.generator = torch.Generator().manual_seed(self.seed)
        self.latents = latents
        return self.build(self.rng.randint(1, 6))

    def constant(self, *shape):
        return torch.randn(shape, generator=self.generator)

    def broadcastable(self, x):
        kept = x.shape[self.rng.randint(0, x.dim()) :]
        extra = [2] if len(kept) == x.dim() < 3 and self.rng.random() < 0.3 else []
        return self.constant(*extra, *(self.rng.choice([1, size]) for size in kept))

    def other(self, x, depth):
        """Another expression that broadcasts against x."""
        y = self.build(depth // 2).reshape(-1)
        shape = self.broadcastable(x).shape
        return y[torch.randint(len(y), shape, generator=self.generator)]

    def build(self, depth):
        rng = self.rng
        if depth == 0:
            return self.latents[rng.choice(sorted(self.latents))]
        x = self.build(depth - 1)
        if rng.random() < self.nonlinear:
            return rng.choice(self.bending(x, depth))()
        options = self.elementwise(x, depth) + (self.shaping(x, depth) if x.dim() else [])
        return rng.choice(options + (self.matrix(x) if x.dim() > 1 else []))()

    def elementwise(self, x, depth):
        return [
            lambda: x + self.broadcastable(x),
            lambda: self.broadcastable(x) - x,
            lambda: 2.5 - x,
            lambda: -x,
            lambda: self.broadcastable(x) * x,
            lambda: x / (1 + self.broadcastable(x).abs()),
            lambda: x + self.other(x, depth),
            lambda: x - self.other(x, depth),
            lambda: torch.where(self.broadcastable(x) > 0, x, self.other(x, depth)),
            lambda: x.masked_fill(self.constant(*x.shape) > 0, 0.5),
            lambda: x.expand(2, *x.shape) if x.dim() < 3 else x.sum(),
            lambda: x.unsqueeze(self.rng.randint(0, x.dim())) if x.dim() < 3 else x.mean(),
            lambda: torch.stack([x, self.constant(*x.shape), 2 * x], -1) if x.dim() < 3 else x,
            lambda: x.reshape(-1),
        ]

    def shaping(self, x, depth):
        axis = self.rng.randrange(-x.dim(), x.dim())
        size, last = x.shape[axis], x.shape[-1]
        picks = torch.randint(size, (4,), generator=self.generator)
        return [
            lambda: x.sum(axis, keepdim=self.rng.random() < 0.5),
            lambda: x.mean(axis),
            lambda: x.cumsum(axis),
            lambda: x.index_select(axis, picks),
            lambda: x[..., None, -1],
            lambda: x[::2],
            lambda: x.flip(axis).roll(1, 0),
            lambda: x.chunk(2, axis)[-1],
            lambda: x.unbind(axis)[0],
            lambda: torch.cat([x, self.other(x, depth).sum() * x.new_ones(x.shape)], axis),
            lambda: functional.pad(x, (1, 0)),
            lambda: x @ self.constant(last),
            lambda: x @ self.constant(last, 2),
            lambda: functional.linear(x, self.constant(2, last), self.constant(2)),
            lambda: torch.einsum("...i,ji,j->...j", x, self.constant(2, last), self.constant(2)),
            lambda: torch.outer(self.constant(2), x.flatten()[:3]),
        ]

    def matrix(self, x):
        rows = x.shape[-2]
        triangle = self.constant(rows, rows).tril(-1) * 0.3 + torch.eye(rows)
        return [
            lambda: x.mT,
            lambda: x.tril(),
            lambda: x.diagonal(0, -1, -2),
            lambda: x.sum((0, -1)),
            lambda: self.constant(rows) @ x,
            lambda: self.constant(1, 2, rows) @ x,
            lambda: torch.linalg.solve_triangular(triangle, x, upper=False),
            lambda: x.gather(-1, torch.randint(x.shape[-1], x.shape, generator=self.generator)),
        ]

    def bending(self, x, depth):
        return [
            lambda: x.relu(),
            lambda: x.clamp(-50, 0.5),
            lambda: x.abs(),
            lambda: x.tanh(),
            lambda: x * x,
            lambda: x**2,
            lambda: x * self.other(x, depth),
            lambda: x.square() * (0.1 * self.latents["c"]).exp(),
            lambda: (0.1 * x).exp(),
            lambda: ((0.1 * x).exp() * 3).sqrt().log(),
            lambda: 1 / (0.1 * x).exp() ** 2,
            lambda: torch.where(x > 0, x, 0.5 * x),
            lambda: (x * 1).mul_(x),
            lambda: torch.add(x, x, alpha=2),
            lambda: x.logsumexp(-1),
            lambda: x.softmax(0),
            lambda: x.log_softmax(-1),
            lambda: (x * (0.1 * self.latents["c"]).exp() + 1).cumsum(0),
            lambda: x.reshape(-1, 1).expand(-1, 2) @ self.latents["b"],
            lambda: (
                x
                * torch.linalg.cholesky(self.latents["a"].outer(self.latents["a"]) + torch.eye(3))[
                    2, 1
                ]
            ),
        ]
