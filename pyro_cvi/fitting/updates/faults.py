"""Errors about a loss or a gradient that is not finite, which blame the data only if it is bad."""

from collections.abc import Collection

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.reasons import listed
from pyro_cvi.errors import NumericalError
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.graph import Node, ancestors, leaves
from pyro_cvi.utils.numerics import compact

_MOST_NAMED = 4  # sites in one message, which a loop of sites would otherwise flood
_BAD_DATA = "Its data has NaN or infinity, which is in no support. Drop or mask those rows."
UNDEFINED_DERIVATIVE = (
    "Look for sqrt, log or division at zero, such as a distance from a point to itself, even in "
    "the branch of a torch.where that is not taken."
)


def _is_bad(leaf: object, test: str) -> bool:
    """Return whether the leaf is a dense float tensor with an element that passes a test.

    ``test`` names a method of tensors: "isnan" or "isinf".
    """
    if not isinstance(leaf, Tensor) or leaf.layout != torch.strided or not leaf.is_floating_point():
        return False
    return bool(getattr(compact(leaf), test)().any())


def has_bad_data(estimate: ElboEstimate, sites: Collection[str] | None = None) -> bool:
    """Return whether some sites, by default all, read NaN, or infinity that the program was given.

    Infinity that the program makes itself, as the logarithm of a probability of zero, is no fault.
    """
    trace = estimate.plan.trace
    sites = trace.roles if sites is None else sites
    densities = (term.density for term in trace.terms if term.site in sites)
    roots = [density for density in densities if isinstance(density, Node)]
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
    """Return the error for a loss that is not finite, with the sites at fault and a remedy.

    All ranks must call it. It names the sites of the first rank that has any.
    """
    ranks = estimate.plan.ranks
    local_sites = estimate.sites_not_finite()
    by_rank = ranks.texts(", ".join(map(repr, local_sites[:_MOST_NAMED])))
    rank, sites = next(((rank, text) for rank, text in enumerate(by_rank) if text), (0, ""))
    if not sites:
        return NumericalError("The entropy of q is not finite. Give every latent a proper prior.")
    if len(by_rank) > 1:
        sites += f" on rank {rank}"
    if ranks.any(has_bad_data(estimate, local_sites)):
        cause = _BAD_DATA
    else:
        cause = (
            "Under this q the model overflows, takes the logarithm of zero, or leaves a support. "
            "Compute in log space, standardize the inputs, or start elsewhere with init_loc_fn=."
        )
    return NumericalError(f"The expected log-density of site {sites} is not finite. {cause}")


def gradient_cause(estimate: ElboEstimate, sites: Collection[str] | None = None) -> str:
    """Return why a gradient through these sites is not finite, with the remedy."""
    return _BAD_DATA if has_bad_data(estimate, sites) else UNDEFINED_DERIVATIVE


def gradient_not_finite(estimate: ElboEstimate, block_index: int) -> NumericalError:
    """Return the error for a block whose gradient is not finite."""
    plan = estimate.plan
    sites = {piece.site for piece in plan.touching[block_index]}
    return NumericalError(
        f"The gradient for {listed(plan.blocks[block_index].names)} is not finite. "
        + gradient_cause(estimate, sites)
    )
