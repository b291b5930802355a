"""Spell some of torch's log-densities in the statistics that their conjugate priors have.

Torch goes from probabilities through clamped logits, and from a precision through two Cholesky
factors. Each function here gives the same value directly, or None where that would not help.
Only exact classes are matched, since a subclass may have its own density.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from pyro.distributions.util import sum_rightmost
from torch import Tensor
from torch.nn import functional

from pyro_cvi.tracing.graph import Node, ancestors
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.operations import ELEMENTWISE, INDEXING, REARRANGING, Op
from pyro_cvi.tracing.primitives import log_det_precision, mahalanobis, nonzero_probability, pick
from pyro_cvi.tracing.supports import DISCRETE, MATRIX, POSITIVE, SIMPLEX, UNIT
from pyro_cvi.tracing.symbolic import traced
from pyro_cvi.utils.numerics import Workspace, broadcast_shapes, compact

_SELECTING = REARRANGING | {Op.COPY, Op.WHERE}
_PROBABILITY_OPS = _SELECTING | {Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.SUM, Op.MATMUL}
_POSITIVE_OPS = REARRANGING | {Op.COPY, Op.DIV, Op.SUM}
_MATRIX_OPS = (_SELECTING | ELEMENTWISE | {Op.INVERSE, Op.CHOLESKY}) - {
    Op.ADD,
    Op.SUB,
    Op.POINTWISE,
    Op.NONZERO,
}


# A shorter vector is as quick, and as well conditioned, in its own coordinates.
_SHORTEST_WHITENED = 8


class CorrelatedPrior(NamedTuple):
    """A latent is shift + root · white, and its prior is a function of ``white`` alone."""

    shift: Tensor | float
    root: Tensor
    white: Node


class Densities:
    """``latents`` gives the latent whose value each node is."""

    def __init__(self, latents: Mapping[Node, Latent]) -> None:
        self.latents = latents
        self.correlated: dict[str, CorrelatedPrior] = {}

    def log_prob(self, fn: Any, value: Tensor) -> Tensor:
        spelling = _SPELLINGS.get(type(fn))
        density = spelling(self, fn, value) if spelling else None
        return fn.log_prob(value) if density is None else density

    def made_of(self, tensor: Any, kinds: tuple[str, ...], ops: frozenset[Op]) -> bool:
        """Whether the tensor comes by ``ops`` from latents of these kinds, or by selection."""
        if not traced(tensor):
            return False
        discrete = {latent.name for latent in self.latents.values() if latent.kind == DISCRETE}
        for node in ancestors([tensor.node], stop=self.latents) or [tensor.node]:
            known = (self.latents[each] for each in (node, *node.parents) if each in self.latents)
            if any(latent.kind not in (*kinds, DISCRETE) for latent in known):
                return False
            allowed = node in self.latents or node.meaning.op in ops or node.func in INDEXING
            if not allowed and not node.latents <= discrete:
                return False
        return True

    def is_selected(self, tensor: Any) -> bool:
        """Whether the tensor depends on a discrete latent."""
        discrete = (latent.name for latent in self.latents.values() if latent.kind == DISCRETE)
        return traced(tensor) and not tensor.node.latents.isdisjoint(discrete)

    def probabilities(self, fn: Any) -> Any:
        """The ``probs`` argument, if it is made of Beta-like or Dirichlet-like latents."""
        probs = vars(fn).get("probs")
        return probs if self.made_of(probs, (UNIT, SIMPLEX), _PROBABILITY_OPS) else None

    def log_probabilities(self, categorical: Any) -> Tensor:
        probs = self.probabilities(categorical)
        return categorical.logits if probs is None else self.nonzero(probs, probs).log()

    def nonzero(self, probability: Tensor, probs: Any) -> Tensor:
        """A function of ``probs`` with its zeros clamped as torch does, if it can have any."""
        for node in ancestors([probs.node], stop=self.latents):
            op, operands, _ = node.meaning
            is_latent_alone = all(isinstance(operand, Node) for operand in operands)
            keeps_positive = op in _POSITIVE_OPS and is_latent_alone
            if not keeps_positive and not (node.func in INDEXING and _is_float(node.args[0])):
                return nonzero_probability(probability, torch.finfo(probability.dtype).eps)
        return probability

    def components(self, fn: Any, value: Tensor) -> Tensor:
        """The joint log-density of a mixture's value and each component, on a last axis."""
        _validate(fn, value)
        each = self.log_prob(fn.component_distribution, value.unsqueeze(-1 - len(fn.event_shape)))
        return each + self.log_probabilities(fn.mixture_distribution)


def _is_float(operand: Any) -> bool:
    return isinstance(operand, Node) and operand.dtype.is_floating_point


def _validate(fn: Any, value: Tensor) -> None:
    if fn._validate_args:
        fn._validate_sample(value)


def _independent(densities: Densities, fn: Any, value: Tensor) -> Tensor:
    density, axes = densities.log_prob(fn.base_dist, value), fn.reinterpreted_batch_ndims
    return density.sum(-1) if axes == 1 else sum_rightmost(density, axes)


def _normal(densities: Densities, fn: Any, value: Tensor) -> Tensor | None:
    """With a known scale, in fewer recorded operations. It is the commonest density."""
    if traced(fn.scale):
        return None
    _validate(fn, value)
    level = fn.scale.log() + math.log(2 * math.pi) / 2
    return (value - fn.loc).square() / (-2 * fn.scale.square()) - level


def _expanded(densities: Densities, fn: Any, value: Tensor) -> Tensor:
    density = densities.log_prob(fn.base_dist, value)
    return density.expand(broadcast_shapes(density.shape, fn.batch_shape))


def _masked(densities: Densities, fn: Any, value: Tensor) -> Tensor | None:
    if fn._mask is False:
        return None
    density = densities.log_prob(fn.base_dist, value)
    return density if fn._mask is True else torch.where(fn._mask, density, 0.0)


def _trials(counts: Callable[[Any, Tensor], tuple[Any, Any, Any]]) -> Callable[..., Tensor | None]:
    """A density of the form constant + successes · log p + failures · log(1 - p)."""

    def log_prob(densities: Densities, fn: Any, value: Tensor) -> Tensor | None:
        probs = densities.probabilities(fn)
        if probs is None:
            return None
        _validate(fn, value)
        successes, failures, constant = counts(fn, value.to(probs.dtype))
        success, failure = (densities.nonzero(each, probs) for each in (probs, 1 - probs))
        return torch.xlogy(successes, success) + torch.xlogy(failures, failure) + constant

    return log_prob


def _log_arrangements(first: Tensor, second: Tensor) -> Tensor:
    return (first + second + 1).lgamma() - (first + 1).lgamma() - (second + 1).lgamma()


def _binomial_counts(fn: Any, value: Tensor) -> tuple[Any, Any, Any]:
    return value, fn.total_count - value, _log_arrangements(value, fn.total_count - value)


def _binomial(densities: Densities, fn: Any, value: Tensor) -> Tensor | None:
    """Torch's softplus is a sum of kinks that cancel."""
    if "probs" in vars(fn) or not traced(fn.logits):
        return _trials(_binomial_counts)(densities, fn, value)
    _validate(fn, value)
    _, failures, constant = _binomial_counts(fn, value.to(fn.logits.dtype))
    return fn.total_count * functional.logsigmoid(fn.logits) - failures * fn.logits + constant


def _negative_binomial_counts(fn: Any, value: Tensor) -> tuple[Any, Any, Any]:
    ways = _log_arrangements(value, fn.total_count - 1)
    return value, fn.total_count, torch.where(fn.total_count + value == 0, 0.0, ways)


def _categorical(densities: Densities, fn: Any, value: Tensor) -> Tensor:
    _validate(fn, value)
    return pick(densities.log_probabilities(fn), value.long())


def _one_hot(densities: Densities, fn: Any, value: Any) -> Tensor:
    _validate(fn, value)
    state = value.states if hasattr(value, "states") else value.max(-1)[1]
    return pick(densities.log_probabilities(fn._categorical), state)


def _multinomial(densities: Densities, fn: Any, value: Tensor) -> Tensor | None:
    probs = densities.probabilities(fn._categorical)
    if probs is None:
        return None
    _validate(fn, value)
    value = value.to(probs.dtype)
    ways = (value.sum(-1) + 1).lgamma() - (value + 1).lgamma().sum(-1)
    return ways + torch.xlogy(value, densities.nonzero(probs, probs)).sum(-1)


def _dirichlet(densities: Densities, fn: Any, value: Tensor) -> Tensor | None:
    """Torch's (α - 1) log x hides that a latent α only scales the statistic."""
    alpha = fn.concentration
    if not traced(alpha) or not traced(value):
        return None
    _validate(fn, value)
    normalizer = alpha.sum(-1).lgamma() - alpha.lgamma().sum(-1)
    return torch.xlogy(alpha, value).sum(-1) - value.log().sum(-1) + normalizer


def _multivariate_normal(densities: Densities, fn: Any, value: Tensor) -> Tensor | None:
    for name, power in (("precision_matrix", 1), ("covariance_matrix", -1), ("scale_tril", -2)):
        matrix = vars(fn).get(name)
        # Torch's solve lays the rows side by side, which hides that each selects its own mean.
        is_known = matrix is not None and not traced(matrix) and densities.is_selected(fn.loc)
        if is_known or densities.made_of(matrix, (MATRIX, POSITIVE), _MATRIX_OPS):
            _validate(fn, value)
            normalizer = log_det_precision(matrix, power) - value.shape[-1] * math.log(2 * math.pi)
            return 0.5 * normalizer - 0.5 * mahalanobis(matrix, value - fn.loc, power)
    return _correlated_prior(densities, fn, value)


def _correlated_prior(densities: Densities, fn: Any, value: Any) -> Tensor | None:
    """The first known covariance that a long latent vector meets, as a GP's prior is."""
    latent, root = (
        densities.latents.get(value.node) if traced(value) else None,
        fn._unbroadcasted_scale_tril,
    )
    if not latent or not latent.is_real or traced(root) or latent.name in densities.correlated:
        return None
    length = value.shape[-1]
    fits = broadcast_shapes(fn.loc.shape, value.shape) == latent.shape
    if not fits or length < max(_SHORTEST_WHITENED, 2 * latent.size // length):
        return None
    _validate(fn, value)

    def solved(vector: Tensor) -> Any:
        return torch.linalg.solve_triangular(root, vector.unsqueeze(-1), upper=False).squeeze(-1)

    shift = 0.0 if traced(fn.loc) else fn.loc
    white = solved(value - shift)
    densities.correlated[latent.name] = CorrelatedPrior(shift, root, white.node)
    white = white - solved(fn.loc) if traced(fn.loc) else white
    # In the engine's type, since the change of coordinates takes the same number away again.
    log_det = Workspace(root.device).real(root.diagonal(0, -1, -2)).log().sum(-1)
    return -0.5 * white.square().sum(-1) - (log_det + length / 2 * math.log(2 * math.pi))


def _wishart(densities: Densities, fn: Any, value: Tensor) -> Tensor | None:
    tril, order = fn._unbroadcasted_scale_tril, value.shape[-1]
    if traced(tril):
        return None
    _validate(fn, value)
    tril = compact(tril)
    normalizer = fn.df / 2 * (log_det_precision(tril, -2) - order * math.log(2))
    normalizer = normalizer - torch.mvlgamma(fn.df / 2, order)
    trace = (torch.cholesky_inverse(tril) * value).sum((-2, -1))
    return normalizer + (fn.df - order - 1) / 2 * log_det_precision(value, 1) - trace / 2


def _uniform(densities: Densities, fn: Any, value: Any) -> Tensor | None:
    """A latent on an interval is inside a Uniform that covers it, without any comparison."""
    latent = densities.latents.get(value.node) if traced(value) else None
    low, high = (
        getattr(latent and latent.support, x, None) for x in ("lower_bound", "upper_bound")
    )
    if (
        not latent
        or latent.states
        or any(x is None or traced(x) for x in (low, high, fn.low, fn.high))
    ):
        return None
    covers = ((fn.low <= low) & (fn.high >= high)).all()
    return (
        -(fn.high - fn.low).log().expand(broadcast_shapes(value.shape, fn.low.shape))
        if covers
        else None
    )


_SPELLINGS: dict[type, Callable[..., Tensor | None]] = {
    ExpandedDistribution: _expanded,
    dist.MaskedDistribution: _masked,
} | {
    getattr(module, name): spelling
    for module in (dist, torch.distributions)
    for name, spelling in {
        "Independent": _independent,
        "Normal": _normal,
        "Bernoulli": _trials(lambda fn, value: (value, 1 - value, 0)),
        "Binomial": _binomial,
        "Geometric": _trials(lambda fn, value: (torch.ones_like(value), value, 0)),
        "NegativeBinomial": _trials(_negative_binomial_counts),
        "Categorical": _categorical,
        "OneHotCategorical": _one_hot,
        "Multinomial": _multinomial,
        "Dirichlet": _dirichlet,
        "MultivariateNormal": _multivariate_normal,
        "Wishart": _wishart,
        "Uniform": _uniform,
    }.items()
}
