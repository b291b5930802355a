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
# The operations that may lie between the latents and a ``probs`` argument in a direct spelling.
_PROBABILITY_OPS = _SELECTING | {Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.SUM, Op.MATMUL}
# The operations that cannot make a zero out of positive operands.
_POSITIVE_OPS = REARRANGING | {Op.COPY, Op.DIV, Op.SUM}
# The operations that may lie between the latents and a MultivariateNormal's matrix in one.
_MATRIX_OPS = (_SELECTING | ELEMENTWISE | {Op.INVERSE, Op.CHOLESKY}) - {
    Op.ADD,
    Op.SUB,
    Op.POINTWISE,
    Op.NONZERO,
}


# The least length at which a vector with a correlated prior is whitened. A shorter one is as quick,
# and as well conditioned, in its own coordinates.
_SHORTEST_WHITENED = 8
# A batch of vectors is whitened only if their length is at least this multiple of their number,
# which tells a few long vectors, as of GPs, from many short ones.
_LENGTH_PER_VECTOR = 2


class CorrelatedPrior(NamedTuple):
    """The whitening of a latent with a multivariate Normal prior: latent = shift + root · white.

    The prior depends on the latent only through ``white``. For vectors of length D, ``root`` is the
    ``(..., D, D)`` lower Cholesky factor of the prior's covariance.
    """

    shift: Tensor | float
    root: Tensor
    white: Node


class Densities:
    """Computes the log-densities of one traced run, in a direct spelling where there is one.

    ``latents`` maps the node of each latent's constrained value to that latent. ``correlated``
    collects the whitenings that are found along the way, by the latent's name.
    """

    def __init__(self, latents: Mapping[Node, Latent]) -> None:
        self.latents = latents
        self.correlated: dict[str, CorrelatedPrior] = {}

    def log_prob(self, fn: Any, value: Tensor) -> Tensor:
        """Return ``fn.log_prob(value)``, in the direct spelling for its class if that applies."""
        spelling = _SPELLINGS.get(type(fn))
        density = spelling(self, fn, value) if spelling else None
        return fn.log_prob(value) if density is None else density

    def made_of(self, tensor: Any, kinds: tuple[str, ...], ops: frozenset[Op]) -> bool:
        """Whether the tensor is computed from latents of the given ``kinds`` by ``ops`` alone.

        Indexing is always allowed, and so is any function of discrete latents alone.
        """
        if not traced(tensor):
            return False
        discrete = {latent.name for latent in self.latents.values() if latent.kind == DISCRETE}
        for node in ancestors([tensor.node], stop=self.latents) or [tensor.node]:
            nearby = (node, *node.parents)
            known = (self.latents[other] for other in nearby if other in self.latents)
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
        """Return ``fn.probs`` if it is made of latents on the unit interval or simplex, or None."""
        probs = vars(fn).get("probs")
        return probs if self.made_of(probs, (UNIT, SIMPLEX), _PROBABILITY_OPS) else None

    def log_probabilities(self, categorical: Any) -> Tensor:
        """Return the ``(*batch, K)`` log-probabilities of a Categorical with K states."""
        probs = self.probabilities(categorical)
        return categorical.logits if probs is None else self.nonzero(probs, probs).log()

    def nonzero(self, probability: Tensor, probs: Any) -> Tensor:
        """Return ``probability`` with its zeros clamped as torch does, if ``probs`` can have any.

        ``probability`` is ``probs`` or ``1 - probs``. No clamp is needed if ``probs`` is only
        selected, summed or normalized from latents, which lie strictly inside their supports.
        """
        for node in ancestors([probs.node], stop=self.latents):
            op, operands, _ = node.meaning
            is_latent_alone = all(isinstance(operand, Node) for operand in operands)
            keeps_positive = op in _POSITIVE_OPS and is_latent_alone
            if not keeps_positive and not (node.func in INDEXING and _is_float(node.args[0])):
                return nonzero_probability(probability, torch.finfo(probability.dtype).eps)
        return probability

    def components(self, fn: Any, value: Tensor) -> Tensor:
        """Return log p(value, component = k) for a mixture of K components, as ``(*batch, K)``."""
        _validate(fn, value)
        value = value.unsqueeze(-1 - len(fn.event_shape))
        log_likelihoods = self.log_prob(fn.component_distribution, value)
        return log_likelihoods + self.log_probabilities(fn.mixture_distribution)


def _is_float(operand: Any) -> bool:
    return isinstance(operand, Node) and operand.dtype.is_floating_point


def _validate(fn: Any, value: Tensor) -> None:
    """Check the value against the support, as the distribution's own ``log_prob`` would."""
    if fn._validate_args:
        fn._validate_sample(value)


def _independent(densities: Densities, fn: Any, value: Tensor) -> Tensor:
    """Return the base distribution's log-density, summed over the reinterpreted axes."""
    density = densities.log_prob(fn.base_dist, value)
    axes = fn.reinterpreted_batch_ndims
    return density.sum(-1) if axes == 1 else sum_rightmost(density, axes)


def _normal(densities: Densities, fn: Any, value: Tensor) -> Tensor | None:
    """Return -(x - μ)² / (2σ²) - log σ - log(2π) / 2, or None if σ depends on latents.

    The Normal is the commonest density, and this records fewer operations than torch's spelling.
    """
    if traced(fn.scale):
        return None
    _validate(fn, value)
    log_normalizer = fn.scale.log() + math.log(2 * math.pi) / 2
    return (value - fn.loc).square() / (-2 * fn.scale.square()) - log_normalizer


def _expanded(densities: Densities, fn: Any, value: Tensor) -> Tensor:
    """Return the base distribution's log-density, expanded to the batch shape."""
    density = densities.log_prob(fn.base_dist, value)
    return density.expand(broadcast_shapes(density.shape, fn.batch_shape))


def _masked(densities: Densities, fn: Any, value: Tensor) -> Tensor | None:
    """Return the base distribution's log-density, with zeros where the mask is false."""
    if fn._mask is False:
        return None
    density = densities.log_prob(fn.base_dist, value)
    return density if fn._mask is True else torch.where(fn._mask, density, 0.0)


def _trials(counts: Callable[[Any, Tensor], tuple[Any, Any, Any]]) -> Callable[..., Tensor | None]:
    """Return a spelling of the form constant + successes · log p + failures · log(1 - p).

    ``counts(fn, value)`` gives the successes, the failures and the constant.
    """

    def log_prob(densities: Densities, fn: Any, value: Tensor) -> Tensor | None:
        probs = densities.probabilities(fn)
        if probs is None:
            return None
        _validate(fn, value)
        successes, failures, constant = counts(fn, value.to(probs.dtype))
        complement = 1 - probs
        success = densities.nonzero(probs, probs)
        failure = densities.nonzero(complement, probs)
        return torch.xlogy(successes, success) + torch.xlogy(failures, failure) + constant

    return log_prob


def _log_arrangements(first: Tensor, second: Tensor) -> Tensor:
    """Return the log of the binomial coefficient (first + second)! / (first! second!)."""
    return (first + second + 1).lgamma() - (first + 1).lgamma() - (second + 1).lgamma()


def _binomial_counts(fn: Any, value: Tensor) -> tuple[Any, Any, Any]:
    """Return a Binomial's successes, its failures and the log of its binomial coefficient."""
    return value, fn.total_count - value, _log_arrangements(value, fn.total_count - value)


def _binomial(densities: Densities, fn: Any, value: Tensor) -> Tensor | None:
    """Return a Binomial's log-density, as n log sigmoid(a) - (n - x) a + constant for logits a.

    Torch spells the softplus as a sum of kinks that cancel, which would hide that it is smooth.
    Unless the distribution was given traced logits, the spelling in probabilities is tried.
    """
    if "probs" in vars(fn) or not traced(fn.logits):
        return _trials(_binomial_counts)(densities, fn, value)
    _validate(fn, value)
    _, failures, constant = _binomial_counts(fn, value.to(fn.logits.dtype))
    return fn.total_count * functional.logsigmoid(fn.logits) - failures * fn.logits + constant


def _zero_inflated(densities: Densities, fn: Any, value: Tensor) -> Tensor | None:
    """Return the log of gate · [x = 0] + (1 - gate) · p(x) for a Binomial p, or else None.

    Pyro's own density would bring back the kinks that ``_binomial`` avoids.
    """
    if _SPELLINGS.get(type(fn.base_dist)) is not _binomial or traced(value):
        return None
    _validate(fn, value)
    if "gate" in vars(fn):
        log_gate, log_rest = fn.gate.log(), (-fn.gate).log1p()
    else:
        log_gate, log_rest = map(functional.logsigmoid, (fn.gate_logits, -fn.gate_logits))
    of_counts = log_rest + densities.log_prob(fn.base_dist, value)
    return torch.where(value == 0, torch.logaddexp(log_gate, of_counts), of_counts)


def _negative_binomial_counts(fn: Any, value: Tensor) -> tuple[Any, Any, Any]:
    """Return a NegativeBinomial's successes, its failures and the log of its coefficient."""
    ways = _log_arrangements(value, fn.total_count - 1)
    return value, fn.total_count, torch.where(fn.total_count + value == 0, 0.0, ways)


def _categorical(densities: Densities, fn: Any, value: Tensor) -> Tensor:
    """Return the log-probability of each state in ``value``, as one recorded selection."""
    _validate(fn, value)
    return pick(densities.log_probabilities(fn), value.long())


def _one_hot(densities: Densities, fn: Any, value: Any) -> Tensor:
    """Return the log-probability of each one-hot vector, selected by its state number.

    The value of a one-hot latent carries those numbers as ``states``.
    """
    _validate(fn, value)
    state = value.states if hasattr(value, "states") else value.max(-1)[1]
    return pick(densities.log_probabilities(fn._categorical), state)


def _multinomial(densities: Densities, fn: Any, value: Tensor) -> Tensor | None:
    """Return log(n! / Πₖ xₖ!) + Σₖ xₖ log pₖ, or None if p depends on no latent.

    An outcome that was never seen adds nothing, even if its probability is zero.
    """
    if not traced(fn._categorical._param):
        return None
    _validate(fn, value)
    value = value.to(fn._categorical._param.dtype)
    ways = (value.sum(-1) + 1).lgamma() - (value + 1).lgamma().sum(-1)
    probs = densities.probabilities(fn._categorical)
    if probs is not None:
        return ways + torch.xlogy(value, densities.nonzero(probs, probs)).sum(-1)
    return ways + (value * torch.where(value == 0, 0.0, fn.logits)).sum(-1)


def _dirichlet(densities: Densities, fn: Any, value: Tensor) -> Tensor | None:
    """Return Σₖ αₖ log xₖ - Σₖ log xₖ - log B(α), or None unless α and x both depend on latents.

    Torch's (α - 1) log x hides that a latent α only scales the statistic.
    """
    alpha = fn.concentration
    if not traced(alpha) or not traced(value):
        return None
    _validate(fn, value)
    normalizer = alpha.sum(-1).lgamma() - alpha.lgamma().sum(-1)
    return torch.xlogy(alpha, value).sum(-1) - value.log().sum(-1) + normalizer


def _multivariate_normal(densities: Densities, fn: Any, value: Tensor) -> Tensor | None:
    """Return (log det P - D log 2π - (x - μ)ᵀ P (x - μ)) / 2, for a D×D precision P.

    This applies if the matrix is made of positive or positive definite latents, or if it is known
    and a discrete latent selects the mean. Otherwise the whitened spelling is tried.
    """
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
    """Return the log-density of a long latent vector in whitened coordinates, or None.

    This applies to the first known covariance L Lᵀ that a real latent meets, such as a GP's prior.
    The whitening L⁻¹ (x - shift) is noted in ``densities.correlated``. The shift is the mean, or
    zero if the mean depends on latents.
    """
    latent = densities.latents.get(value.node) if traced(value) else None
    root = fn._unbroadcasted_scale_tril
    if not latent or not latent.is_real or traced(root) or latent.name in densities.correlated:
        return None
    length = value.shape[-1]
    fits = broadcast_shapes(fn.loc.shape, value.shape) == latent.shape
    if not fits or length < max(_SHORTEST_WHITENED, _LENGTH_PER_VECTOR * latent.size // length):
        return None
    _validate(fn, value)

    def whiten(vector: Tensor) -> Any:
        return torch.linalg.solve_triangular(root, vector.unsqueeze(-1), upper=False).squeeze(-1)

    shift = 0.0 if traced(fn.loc) else fn.loc
    white = whiten(value - shift)
    densities.correlated[latent.name] = CorrelatedPrior(shift, root, white.node)
    if traced(fn.loc):
        white = white - whiten(fn.loc)
    # This is in the engine's type, since the change of coordinates takes the same number away.
    log_det = Workspace(root.device).real(root.diagonal(0, -1, -2)).log().sum(-1)
    return -0.5 * white.square().sum(-1) - (log_det + length / 2 * math.log(2 * math.pi))


def _wishart(densities: Densities, fn: Any, value: Tensor) -> Tensor | None:
    """Return a Wishart's log-density, or None if its scale matrix V depends on latents.

    For D×D matrices X and ν degrees of freedom it is linear in the statistics log det X and X:

        (ν - D - 1)/2 · log det X - tr(V⁻¹ X)/2 - ν/2 · log det 2V - log Γ_D(ν/2)
    """
    tril = fn._unbroadcasted_scale_tril
    order = value.shape[-1]
    if traced(tril):
        return None
    _validate(fn, value)
    tril = compact(tril)
    normalizer = fn.df / 2 * (log_det_precision(tril, -2) - order * math.log(2))
    normalizer = normalizer - torch.mvlgamma(fn.df / 2, order)
    trace = (torch.cholesky_inverse(tril) * value).sum((-2, -1))
    return normalizer + (fn.df - order - 1) / 2 * log_det_precision(value, 1) - trace / 2


def _uniform(densities: Densities, fn: Any, value: Any) -> Tensor | None:
    """Return -log(high - low) if the value is a latent whose support the Uniform covers, or None.

    Such a latent is always inside the Uniform, so the graph needs no comparison.
    """
    latent = densities.latents.get(value.node) if traced(value) else None
    if not latent or latent.states:
        return None
    low = getattr(latent.support, "lower_bound", None)
    high = getattr(latent.support, "upper_bound", None)
    if any(bound is None or traced(bound) for bound in (low, high, fn.low, fn.high)):
        return None
    covers = ((fn.low <= low) & (fn.high >= high)).all()
    if not covers:
        return None
    return -(fn.high - fn.low).log().expand(broadcast_shapes(value.shape, fn.low.shape))


_SPELLINGS: dict[type, Callable[..., Tensor | None]] = {
    ExpandedDistribution: _expanded,
    dist.MaskedDistribution: _masked,
    dist.ZeroInflatedDistribution: _zero_inflated,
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
