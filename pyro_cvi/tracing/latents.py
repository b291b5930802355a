"""A latent site: its shape, its type, and the map from unconstrained space to its support."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from pyro.poutine.indep_messenger import CondIndepStackFrame
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from pyro_cvi.errors import UnsupportedError
from pyro_cvi.tracing.scales import weights_of
from pyro_cvi.tracing.supports import (
    DISCRETE,
    POSITIVE,
    REAL,
    SIMPLEX,
    bare,
    bijection,
    kind_of,
    nested_distributions,
)
from pyro_cvi.tracing.symbolic import traced
from pyro_cvi.utils.numerics import Shape

Site = Any  # a Pyro message

# A site's scale and its plates' subsampling cancel if their product is this close to one. The
# scale may have been rounded to float32.
_SCALE_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Subsample:
    """The rows that a subsampled plate has chosen along one axis of a latent."""

    axis: int  # of the site's value, from the left
    full_size: int
    rows: Tensor  # (rows in the batch,), positions in range(full_size)


@dataclass(frozen=True, eq=False)
class Latent:
    """The description of a latent site: its shapes, support, type, plates and weights.

    Shapes are those of one run of the model, so inside a subsampled plate they are the batch's.
    """

    name: str
    shape: Shape
    event_dim: int
    support: constraints.Constraint  # without the wrapper that only counts event axes
    kind: str  # of the support, as ``supports.kind_of`` names it
    free_shape: Shape  # in unconstrained space; for a discrete latent, of its state numbers
    dtype: torch.dtype
    device: torch.device
    frames: tuple[CondIndepStackFrame, ...] = ()
    subsamples: tuple[Subsample, ...] = ()
    states: int = 0  # how many each element of a discrete latent has; 0 for a continuous latent
    holds_indices: bool = False  # its values are integers, and not floats as a Bernoulli's are
    repeats: float = 1.0  # poutine.scale on a discrete latent, which SVI's enumeration honours
    # If that scale differs by row, it is the greatest, and these are each row's share of it.
    row_weights: Tensor | None = None  # in the batch's shape
    # Set for the component of a mixture that the model sums out: the weight of each element.
    hidden_weight: Tensor | float | None = None
    is_auxiliary: bool = False  # q holds it, but the model has no site for it
    tempering: float = 1.0  # poutine.scale on its site in the user's guide
    is_transient: bool = False  # its q is that of the rows at hand, though no plate says so
    is_sharded: bool = False  # each rank has its own rows of it

    @property
    def size(self) -> int:
        """The number of unconstrained coordinates, or of a discrete latent's state numbers."""
        return math.prod(self.free_shape)

    @property
    def batch_rank(self) -> int:
        return len(self.shape) - self.event_dim

    @property
    def batch_size(self) -> int:
        return math.prod(self.shape[: self.batch_rank])

    @property
    def is_real(self) -> bool:
        return self.kind == REAL

    @property
    def is_positive(self) -> bool:
        """Whether the value is exp of the unconstrained one."""
        return self.kind == POSITIVE

    @property
    def is_elementwise(self) -> bool:
        """Whether the support constrains each element on its own, unlike a simplex."""
        return self.support.event_dim == 0

    @property
    def is_hidden(self) -> bool:
        """Whether this is the component of a mixture that the model sums out."""
        return self.hidden_weight is not None

    @property
    def scale(self) -> float:
        """The weight of the latent's entropy in the ELBO.

        It is the number of rows that each row of the batch stands for, times ``tempering`` and
        ``repeats``.
        """
        rows = math.prod(subsample.full_size / len(subsample.rows) for subsample in self.subsamples)
        return self.tempering * self.repeats * rows

    @property
    def is_local(self) -> bool:
        """Whether the latent belongs to the rows of this batch, so that they alone determine q."""
        return bool(self.subsamples) or self.repeats > 1 or self.is_hidden or self.is_transient

    @property
    def full(self) -> "Latent":
        """The same latent over all rows of its plates, without subsampling."""
        return self._in_all_rows if self.subsamples else self

    @cached_property
    def _in_all_rows(self) -> "Latent":
        """The value of ``full`` for a subsampled latent, which is built only once."""
        shape = list(self.shape)
        free_shape = list(self.free_shape)
        for subsample in self.subsamples:
            shape[subsample.axis] = free_shape[subsample.axis] = subsample.full_size
        return replace(
            self, shape=tuple(shape), free_shape=tuple(free_shape), subsamples=(), row_weights=None
        )

    @property
    def as_if_full(self) -> "Latent":
        """The same latent as if its plates had no more rows than the batch."""
        subsamples = tuple(
            replace(subsample, full_size=len(subsample.rows)) for subsample in self.subsamples
        )
        return replace(self, subsamples=subsamples)

    def in_rows(self, rows: Mapping[str, Tensor]) -> "Latent":
        """Return this full latent restricted to some rows, which are given by the plate's name."""
        shape = list(self.shape)
        free_shape = list(self.free_shape)
        subsamples = []
        for frame in self.frames:
            if frame.name in rows and frame.dim is not None:
                axis = self.batch_rank + frame.dim
                subsamples.append(Subsample(axis, shape[axis], rows[frame.name].to(self.device)))
                shape[axis] = free_shape[axis] = len(rows[frame.name])
        if not subsamples:
            return self
        return replace(
            self,
            shape=tuple(shape),
            free_shape=tuple(free_shape),
            subsamples=tuple(subsamples),
            row_weights=None,  # which are known only for the rows of the last run
        )

    def moved(self, move: Callable[[Tensor], Tensor]) -> "Latent":
        """Return the latent on the device, and in the type, to which ``move`` takes a tensor."""
        like = move(torch.zeros((), dtype=self.dtype, device=self.device))
        subsamples = tuple(
            replace(subsample, rows=move(subsample.rows)) for subsample in self.subsamples
        )
        weights = None if self.row_weights is None else move(self.row_weights)
        return replace(
            self, dtype=like.dtype, device=like.device, subsamples=subsamples, row_weights=weights
        )

    def unit_weights(self) -> Tensor:
        """Return the ``(size,)`` weights of a discrete latent's elements as shares of ``scale``."""
        if self.row_weights is None:
            return torch.ones(self.size, dtype=self.dtype, device=self.device)
        event_axes = [None] * (len(self.free_shape) - self.batch_rank)
        return self.row_weights[(..., *event_axes)].expand(self.free_shape).reshape(-1)

    def positions(self, rank: int) -> Tensor:
        """Return where the batch's entries lie in the full latent, as a vector of flat positions.

        Only the first ``rank`` axes of the unconstrained shape are counted, in row-major order.
        """
        chosen = {subsample.axis: subsample.rows for subsample in self.subsamples}
        flat = torch.zeros((), dtype=torch.long, device=self.device)
        for axis, size in enumerate(self.full.free_shape[:rank]):
            rows = chosen[axis] if axis in chosen else torch.arange(size, device=self.device)
            flat = flat.unsqueeze(-1) * size + rows
        return flat.reshape(-1)

    def transform(self, like: Tensor) -> Transform:
        """Return the bijection onto the support, for tensors of ``like``'s type and device."""
        return bijection(self.support, self.kind, like)

    def constrain(self, free: Tensor) -> Tensor:
        """Map unconstrained values, or state numbers, to the values that the model sees.

        The shape ``(..., *free_shape)`` becomes ``(..., *shape)``.
        """
        if not self.states:
            value = self.transform(free)(free)
            # In float32, the stick-breaking transform of a long vector does not quite sum to one.
            return value / value.sum(-1, True) if self.kind == SIMPLEX else value
        if not self.is_elementwise:
            free = free.unsqueeze(-1) == torch.arange(self.states, device=free.device)
        return free if self.holds_indices else free.to(self.dtype)

    def constrain_with_jacobian(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """Return a continuous latent's value and the log |det| of the transform's Jacobian."""
        value = self.constrain(free)
        return value, self.transform(free).log_abs_det_jacobian(free, value)

    def origin(self) -> Tensor:
        """Return zeros of shape ``free_shape``: the unconstrained origin, or the first state."""
        dtype = torch.long if self.states else self.dtype
        return torch.zeros(self.free_shape, dtype=dtype, device=self.device)


def is_latent(site: Site) -> bool:
    """Whether inference must supply the value, as no inner handler or observation has."""
    return site["value"] is None and not site["is_observed"] and not site_is_subsample(site)


def mark_full_plate(site: Site) -> None:
    """Note in a plate's subsample site whether the plate will take all of its rows in order.

    Call this before the site has its value. It spares ``note_subsample`` from reading a plain
    range.
    """
    if site_is_subsample(site) and site["value"] is None:
        site["infer"]["_all_rows"] = (site["fn"].subsample_size or math.inf) >= site["fn"].size


def note_subsample(site: Site, rows: dict[str, Tensor]) -> None:
    """Add a plate's chosen rows to ``rows``, unless they are simply all of its rows in order.

    A plate may also be given data or predictions, only for their length. Those name no rows.
    """
    if site_is_subsample(site) and not site["infer"].get("_all_rows"):
        given = site["value"]
        if isinstance(given, Tensor) and (given.is_floating_point() or given.dim() > 1):
            return
        size = site["fn"].size
        device = getattr(site["value"], "device", site["fn"].device)
        chosen = torch.as_tensor(site["value"], dtype=torch.long, device=device)
        if len(chosen) != size or (chosen.diff() != 1).any():
            rows[site["name"]] = chosen % size


def bare_support(site: Site) -> constraints.Constraint:
    """Return the site's support without the wrappers that only count event axes."""
    return bare(site["fn"].support)


def refuse_moving_support(name: str, cause: str = "another latent") -> UnsupportedError:
    """Return the error for a latent site whose support depends on ``cause``."""
    return UnsupportedError(
        f"The support of site '{name}' depends on {cause}. Sample it on a fixed support "
        "and rescale: for Uniform(0, b), sample Uniform(0, 1) and multiply by b."
    )


def _states(name: str, support: constraints.Constraint, shape: Shape) -> int:
    """Return the number of states of each element of a discrete latent.

    The support must be boolean, one-hot, or the same range from zero for every element.
    """
    if type(support) is type(constraints.boolean):
        return 2
    if type(support) is type(constraints.one_hot):
        return shape[-1]
    upper = getattr(support, "upper_bound", -1)
    if torch.is_tensor(upper):
        least, most = torch.stack(upper.aminmax()).tolist()
    else:
        least = most = upper
    if getattr(support, "lower_bound", None) == 0 and 0 <= least == most:
        return int(most) + 1
    raise UnsupportedError(
        f"Site '{name}' is a discrete latent without one finite set of values, so CVI cannot "
        "enumerate it. Pass its value with obs=, or truncate it to a Categorical."
    )


def describe_latent(site: Site, fallback: Tensor, rows: Mapping[str, Tensor]) -> Latent:
    """Return the ``Latent`` for a sample site, or raise ``UnsupportedError`` with a remedy.

    The type and the device come from the prior's floating tensors, or from ``fallback`` if it has
    none. ``rows`` holds the chosen rows of each subsampled plate, by name.
    """
    name = site["name"]
    prior = site["fn"]
    if not isinstance(prior, Distribution):
        raise UnsupportedError(
            f"Site '{name}' samples from {prior!r}, which has no shape or support. "
            "Use a distribution from pyro.distributions."
        )
    support = bare_support(site)
    if any(map(traced, vars(support).values())):
        raise refuse_moving_support(name)
    if any(isinstance(bound, Tensor) and bound.requires_grad for bound in vars(support).values()):
        raise refuse_moving_support(name, "a parameter")

    shape = tuple(prior.batch_shape + prior.event_shape)
    kind = kind_of(support)
    states = _states(name, support, shape) if kind == DISCRETE else 0
    free_shape = shape[: len(shape) - support.event_dim]
    try:
        if not states:
            transform = bijection(support, kind)
            if transform.codomain.event_dim:
                free_shape = tuple(transform.inverse_shape(shape))
    except NotImplementedError:
        raise UnsupportedError(
            f"Site '{name}' has the support {support}, onto which torch has no bijection. "
            "Reparameterize the site with pyro.poutine.reparam."
        ) from None

    subsamples = []
    for frame in site["cond_indep_stack"]:
        if frame.name in rows and frame.vectorized:
            axis = len(prior.batch_shape) + frame.dim
            subsamples.append((axis, frame.full_size, rows[frame.name]))
        elif frame.name in rows and frame.size != frame.full_size:
            raise UnsupportedError(
                f"Latent site '{name}' is inside the subsampled sequential plate '{frame.name}'. "
                "Use the plate as a context manager, or do not subsample it."
            )

    repeats = 1.0
    row_weights = None
    if states:
        # The site's scale includes that of its subsampled plates, which is divided out here.
        scale, row_weights = weights_of(site["scale"], tuple(prior.batch_shape))
        repeats = scale * math.prod(len(chosen) / size for _, size, chosen in subsamples)

    nested = list(nested_distributions(prior))
    tensors = (
        value for part in nested for value in vars(part).values() if isinstance(value, Tensor)
    )
    parameters = [tensor for tensor in tensors if tensor.is_floating_point()] or [fallback]
    # An accelerator is preferred to the CPU, and a wider type to a narrower one.
    device = max((tensor.device for tensor in parameters), key=lambda device: device.type != "cpu")
    dtype = max((tensor.dtype for tensor in parameters), key=lambda dtype: dtype.itemsize)
    categorical = any(isinstance(part, torch.distributions.Categorical) for part in nested)
    return Latent(
        name=name,
        shape=shape,
        event_dim=len(prior.event_shape),
        support=support,
        kind=kind,
        free_shape=free_shape,
        dtype=dtype,
        device=device,
        frames=tuple(frame for frame in site["cond_indep_stack"] if frame.vectorized),
        subsamples=tuple(
            Subsample(axis, size, chosen.to(device)) for axis, size, chosen in subsamples
        ),
        states=states,
        repeats=1.0 if math.isclose(repeats, 1, rel_tol=_SCALE_TOLERANCE) else repeats,
        row_weights=row_weights,
        holds_indices=bool(states) and categorical and not support.event_dim,
    )
