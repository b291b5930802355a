"""Errors about a loss or a gradient that is not finite, which blame the data only if it is bad."""

from collections.abc import Collection

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.reasons import listed
from pyro_cvi.errors import NumericalError
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.graph import Node, ancestors, leaves
from pyro_cvi.utils.numerics import compact

_BAD_DATA = "Its data has NaN or infinity, which is in no support. Drop or mask those rows."
UNDEFINED_DERIVATIVE = (
    "Look for sqrt, log or division at zero, such as a distance from a point to itself, even in "
    "the branch of a torch.where that is not taken."
)


def _is_bad(leaf: object, flag: str) -> bool:
    if not isinstance(leaf, Tensor) or leaf.layout != torch.strided or not leaf.is_floating_point():
        return False
    return bool(getattr(compact(leaf), flag)().any())


def has_bad_data(estimate: ElboEstimate, sites: Collection[str] | None = None) -> bool:
    """Whether some sites, by default all, read NaN, or infinity that the program was given.

    Infinity that it makes itself, as the logarithm of a probability of zero, is no fault.
    """
    trace = estimate.plan.trace
    sites = trace.roles if sites is None else sites
    roots = [x.density for x in trace.terms if x.site in sites and isinstance(x.density, Node)]
    constants = leaves([(node.args, node.kwargs) for node in ancestors(roots)])
    given = leaves((trace.program.args, trace.program.kwargs))
    if any(_is_bad(leaf, "isnan") for leaf in constants):
        return True
    is_given_bad = any(_is_bad(leaf, "isnan") or _is_bad(leaf, "isinf") for leaf in given)
    is_unseen = len(roots) < len(sites)  # a constant density, or one that is found by a plain run
    # A GP's inputs reach its sites only through q.
    is_unseen |= any(_is_bad(factor.mean, "isnan") for factor in estimate.factors)
    return is_given_bad and (is_unseen or any(_is_bad(leaf, "isinf") for leaf in constants))


def loss_not_finite(estimate: ElboEstimate) -> NumericalError:
    ranks, own = estimate.plan.ranks, estimate.sites_not_finite()
    by_rank = ranks.texts(", ".join(map(repr, own[:4])))
    rank, sites = next((pair for pair in enumerate(by_rank) if pair[1]), (0, ""))
    if not sites:
        return NumericalError("The entropy of q is not finite. Give every latent a proper prior.")
    if len(by_rank) > 1:
        sites += f" on rank {rank}"
    if ranks.any(has_bad_data(estimate, own)):
        cause = _BAD_DATA
    else:
        cause = (
            "Under this q the model overflows, takes the logarithm of zero, or leaves a support. "
            "Compute in log space, standardize the inputs, or start elsewhere with init_loc_fn=."
        )
    return NumericalError(f"The expected log-density of site {sites} is not finite. {cause}")


def gradient_cause(estimate: ElboEstimate, sites: Collection[str] | None = None) -> str:
    """Why a gradient through these sites is not finite, with the remedy."""
    return _BAD_DATA if has_bad_data(estimate, sites) else UNDEFINED_DERIVATIVE


def gradient_not_finite(estimate: ElboEstimate, number: int) -> NumericalError:
    plan = estimate.plan
    sites = {piece.site for piece in plan.touching[number]}
    return NumericalError(
        f"The gradient for {listed(plan.blocks[number].names)} is not finite. "
        + gradient_cause(estimate, sites)
    )
