"""The engine's updates, written for one model each and tuned. Each step returns the loss too."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

Step = Callable[[], float]


def hermite(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    steps = torch.arange(1, count, device="cpu", dtype=torch.float64).sqrt()
    nodes, vectors = torch.linalg.eigh(steps.diag(1) + steps.diag(-1))
    return nodes[:, None].to(like), vectors[0].square().to(like)


def logistic_sites(
    mean: Tensor, sd: Tensor, signs: Tensor, rule: tuple[Tensor, Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """Σ E[log σ(± a)], and each row's slope and curvature in closed form."""
    points = torch.addcmul(signs * mean, sd, rule[0])
    value, misses = (rule[1] @ functional.logsigmoid(points)).sum(), points.neg_().sigmoid_()
    slope = signs * (rule[1] @ misses)
    return value, slope, rule[1] @ misses.addcmul_(misses, misses, value=-1)


def _products(x: Tensor, skips_zeros: bool) -> tuple[Callable[..., Tensor], Callable[..., Tensor]]:
    """x @ root, and xᵀ diag(h) x."""
    if not skips_zeros:
        return x.matmul, lambda h: x.mT @ (x * h[:, None])

    def bags(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        own = matrix.to_sparse_csr()
        return own.col_indices().int(), own.crow_indices()[:-1].int(), own.values()

    (columns, row_starts, values), (rows, starts, others) = bags(x), bags(x.mT)
    product = functional.embedding_bag
    return (
        lambda root: product(columns, root, row_starts, mode="sum", per_sample_weights=values),
        lambda h: product(
            rows, x, starts, mode="sum", per_sample_weights=others * h.index_select(0, rows)
        ),
    )


def logistic(x: Tensor, y: Tensor, prior: float, rate: float, skips_zeros: bool) -> Step:
    """All in the data's type, with six nodes."""
    (times, gram), rule, signs = _products(x, skips_zeros), hermite(6, x), 2 * y - 1
    identity = x.new_ones(x.shape[1]).diag()
    mean, precision, root = x.new_zeros(len(identity)), 100 * identity, identity / 10

    def step() -> float:
        nonlocal mean, precision, root
        sd = torch.linalg.vector_norm(times(root), dim=-1)
        value, slope, bend = logistic_sites(x @ mean, sd, signs, rule)
        spread = prior * (mean @ mean + root.square().sum()) - len(mean) * (1 + math.log(prior))
        loss = spread / 2 - root.diagonal().log().sum() - value
        precision = precision.lerp(gram(bend).add_(identity, alpha=prior), rate)
        tril = torch.linalg.cholesky(precision)
        root = torch.linalg.solve_triangular(tril.mT, identity, upper=True).contiguous()
        mean = mean + rate * root @ ((slope @ x - prior * mean) @ root)
        return loss.item()

    return step


def gaussian_process(kernel: Tensor, y: Tensor, rate: float) -> Step:
    """Through I + √h K √h (Rasmussen and Williams 2006), which needs sites that are positive.

    With sds above 1, it is smoother to integrate over the logistic noise than over the GP's value.
    """
    noise, signs = torch.arange(-16, 17).to(y)[:, None], 2 * y - 1
    weights = (noise.sigmoid() * noise.neg().sigmoid())[:, 0]
    shifts, sites = torch.zeros_like(y), torch.zeros_like(y)

    def step() -> float:
        nonlocal shifts, sites
        roots = sites.sqrt()
        scaled = kernel * roots
        inner = scaled * roots[:, None]
        inner.diagonal().add_(1)
        tril = torch.linalg.cholesky(inner)
        solved = torch.linalg.solve_triangular(tril, scaled.mT, upper=False)
        variance = kernel.diagonal() - torch.linalg.vector_norm(solved, dim=0).square()
        mean = kernel @ shifts - solved @ shifts @ solved
        sd = variance.sqrt()
        gaps = (noise - signs * mean) / sd
        misses, density = torch.special.ndtr(gaps), (gaps.square() / -2).exp() / math.sqrt(math.tau)
        value = -(weights @ (gaps * misses + density)) @ sd
        slope, bend = signs * (weights @ misses), weights @ density / sd
        spread = mean @ (shifts - sites * mean) - sites @ variance
        loss = spread / 2 + tril.diagonal().log().sum() - value
        shifts, sites = shifts.lerp(slope + bend * mean, rate), sites.lerp(bend, rate)
        return loss.item()

    return step


def mixture(x: Tensor, chances: Tensor) -> Step:
    """The model of ``examples/gaussian_mixture.py``, by two products with fixed statistics of x.

    Its loss leaves out the global latents' divergence, which costs next to nothing.
    """
    size, upper = x.shape[1], torch.triu_indices(x.shape[1], x.shape[1], device=x.device)
    squares = x[:, upper[0]] * x[:, upper[1]]
    statistics = torch.cat([torch.ones_like(x[:, :1]), x, squares], 1).mT.contiguous()
    prior, twice = x.new_ones(size).diag() / 4, 2 - (upper[0] == upper[1]).to(x)
    chances, ranks = chances.mT.contiguous(), torch.arange(size, device=x.device)

    def step() -> float:
        nonlocal chances
        counts, sums, products = (chances @ statistics.mT).split([1, size, len(twice)], 1)
        scatter = x.new_empty(len(counts), size, size)
        scatter[:, upper[0], upper[1]] = scatter[:, upper[1], upper[0]] = products
        kappa, df = counts + 0.01, counts + size + 1
        mean = sums / kappa
        tril = torch.linalg.cholesky(prior + scatter - sums[:, :, None] * mean[:, None])
        precision = df[..., None] * torch.cholesky_inverse(tril)
        pull = (precision * mean[:, None]).sum(-1)
        logs = ((df - ranks) / 2).digamma() - 2 * tril.diagonal(0, -1, -2).log() - mean * pull
        level = (counts + 1).digamma() + (logs.sum(-1, True) - size / kappa) / 2
        natural = torch.cat([level, pull, precision[:, upper[0], upper[1]] * twice / -2], 1)
        logits = natural @ statistics
        most = logits.amax(0)
        totals = logits.sub_(most).clamp_(min=-25).exp_().sum(0)
        chances = logits.div_(totals)
        return -(most.sum() + totals.log().sum()).item()

    return step
