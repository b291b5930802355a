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


@dataclass(frozen=True, eq=False)
class Subsample:
    axis: int  # of the site's value, from the left
    full_size: int
    rows: Tensor


@dataclass(frozen=True, eq=False)
class Latent:
    """Shapes are those of one run of the model: of the batch, inside a subsampled plate."""

    name: str
    shape: Shape
    event_dim: int
    support: constraints.Constraint  # without the wrapper that only counts event axes
    kind: str
    free_shape: Shape  # in unconstrained space; for a discrete latent, of its state numbers
    dtype: torch.dtype
    device: torch.device
    frames: tuple[CondIndepStackFrame, ...] = ()
    subsamples: tuple[Subsample, ...] = ()
    states: int = 0  # of each element of a discrete latent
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
        return self.support.event_dim == 0

    @property
    def is_hidden(self) -> bool:
        return self.hidden_weight is not None

    @property
    def scale(self) -> float:
        """The weight of its entropy: as a rule, how many rows each row of the batch stands for."""
        rows = math.prod(each.full_size / len(each.rows) for each in self.subsamples)
        return self.tempering * self.repeats * rows

    @property
    def is_local(self) -> bool:
        """Whether the rows at hand tell all there is to know about it."""
        return bool(self.subsamples) or self.repeats > 1 or self.is_hidden or self.is_transient

    @property
    def full(self) -> "Latent":
        """The latent in all rows of its plates."""
        return self._in_all_rows if self.subsamples else self

    @cached_property
    def _in_all_rows(self) -> "Latent":
        shape, free_shape = list(self.shape), list(self.free_shape)
        for each in self.subsamples:
            shape[each.axis] = free_shape[each.axis] = each.full_size
        return replace(
            self, shape=tuple(shape), free_shape=tuple(free_shape), subsamples=(), row_weights=None
        )

    @property
    def as_if_full(self) -> "Latent":
        """The latent in plates that have no more rows than the batch."""
        return replace(
            self, subsamples=tuple(replace(s, full_size=len(s.rows)) for s in self.subsamples)
        )

    def in_rows(self, rows: Mapping[str, Tensor]) -> "Latent":
        """This full latent in the given rows of some plates, by name."""
        shape, free_shape, subsamples = list(self.shape), list(self.free_shape), []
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
        """On the device, and in the type, to which ``move`` takes a tensor."""
        like = move(torch.zeros((), dtype=self.dtype, device=self.device))
        subsamples = tuple(replace(each, rows=move(each.rows)) for each in self.subsamples)
        weights = None if self.row_weights is None else move(self.row_weights)
        return replace(
            self, dtype=like.dtype, device=like.device, subsamples=subsamples, row_weights=weights
        )

    def unit_weights(self) -> Tensor:
        """The ``(size,)`` weights of a discrete latent's elements, as shares of ``scale``."""
        if self.row_weights is None:
            return torch.ones(self.size, dtype=self.dtype, device=self.device)
        event_axes = [None] * (len(self.free_shape) - self.batch_rank)
        return self.row_weights[(..., *event_axes)].expand(self.free_shape).reshape(-1)

    def positions(self, rank: int) -> Tensor:
        """The flat positions of the batch among the first ``rank`` axes of the full latent."""
        chosen = {each.axis: each.rows for each in self.subsamples}
        flat = torch.zeros((), dtype=torch.long, device=self.device)
        for axis, size in enumerate(self.full.free_shape[:rank]):
            rows = chosen[axis] if axis in chosen else torch.arange(size, device=self.device)
            flat = flat.unsqueeze(-1) * size + rows
        return flat.reshape(-1)

    def transform(self, like: Tensor) -> Transform:
        return bijection(self.support, self.kind, like)

    def constrain(self, free: Tensor) -> Tensor:
        if not self.states:
            value = self.transform(free)(free)
            # In float32, a long stick does not break into pieces that sum to one.
            return value / value.sum(-1, True) if self.kind == SIMPLEX else value
        if not self.is_elementwise:
            free = free.unsqueeze(-1) == torch.arange(self.states, device=free.device)
        return free if self.holds_indices else free.to(self.dtype)

    def constrain_with_jacobian(self, free: Tensor) -> tuple[Tensor, Tensor]:
        value = self.constrain(free)
        return value, self.transform(free).log_abs_det_jacobian(free, value)

    def origin(self) -> Tensor:
        """Zero in unconstrained space, or the first state."""
        dtype = torch.long if self.states else self.dtype
        return torch.zeros(self.free_shape, dtype=dtype, device=self.device)


def is_latent(site: Site) -> bool:
    """Whether inference must supply the value, as no inner handler or observation has."""
    return site["value"] is None and not site["is_observed"] and not site_is_subsample(site)


def mark_full_plate(site: Site) -> None:
    """Call before a site has its value, to spare ``note_subsample`` a look at a plain range."""
    if site_is_subsample(site) and site["value"] is None:
        site["infer"]["_all_rows"] = (site["fn"].subsample_size or math.inf) >= site["fn"].size


def note_subsample(site: Site, rows: dict[str, Tensor]) -> None:
    """Record the rows of a plate, if the site chose them and they are not simply all in order."""
    if site_is_subsample(site) and not site["infer"].get("_all_rows"):
        size, device = site["fn"].size, getattr(site["value"], "device", site["fn"].device)
        chosen = torch.as_tensor(site["value"], dtype=torch.long, device=device)
        if len(chosen) != size or (chosen.diff() != 1).any():
            rows[site["name"]] = chosen % size


def bare_support(site: Site) -> constraints.Constraint:
    return bare(site["fn"].support)


def refuse_moving_support(name: str, cause: str = "another latent") -> UnsupportedError:
    return UnsupportedError(
        f"The support of site '{name}' depends on {cause}. Sample it on a fixed support "
        "and rescale: for Uniform(0, b), sample Uniform(0, 1) and multiply by b."
    )


def _states(name: str, support: constraints.Constraint, shape: Shape) -> int:
    if type(support) is type(constraints.boolean):
        return 2
    if type(support) is type(constraints.one_hot):
        return shape[-1]
    upper = getattr(support, "upper_bound", -1)
    least, most = torch.stack(upper.aminmax()).tolist() if torch.is_tensor(upper) else [upper] * 2
    if getattr(support, "lower_bound", None) == 0 and 0 <= least == most:
        return int(most) + 1
    raise UnsupportedError(
        f"Site '{name}' is a discrete latent without one finite set of values, so CVI cannot "
        "enumerate it. Pass its value with obs=, or truncate it to a Categorical."
    )


def describe_latent(site: Site, fallback: Tensor, rows: Mapping[str, Tensor]) -> Latent:
    """Describe a site, or refuse it. ``fallback`` types a prior that has no parameters."""
    name, prior = site["name"], site["fn"]
    if not isinstance(prior, Distribution):
        raise UnsupportedError(
            f"Site '{name}' samples from {prior!r}, which has no shape or support. "
            "Use a distribution from pyro.distributions."
        )
    support = bare_support(site)
    if any(map(traced, vars(support).values())):
        raise refuse_moving_support(name)
    if any(isinstance(x, Tensor) and x.requires_grad for x in vars(support).values()):
        raise refuse_moving_support(name, "a parameter")
    shape, kind = tuple(prior.batch_shape + prior.event_shape), kind_of(support)
    states = _states(name, support, shape) if kind == DISCRETE else 0
    free_shape = shape[: len(shape) - support.event_dim]
    try:
        if not states and (transform := bijection(support, kind)).codomain.event_dim:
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
    repeats, row_weights = 1.0, None
    if states:
        scale, row_weights = weights_of(site["scale"], tuple(prior.batch_shape))
        repeats = scale * math.prod(len(chosen) / size for _, size, chosen in subsamples)
    nested = list(nested_distributions(prior))
    tensors = (
        value for each in nested for value in vars(each).values() if isinstance(value, Tensor)
    )
    parameters = [tensor for tensor in tensors if tensor.is_floating_point()] or [fallback]
    device = max((p.device for p in parameters), key=lambda device: device.type != "cpu")
    categorical = any(isinstance(each, torch.distributions.Categorical) for each in nested)
    return Latent(
        name=name,
        shape=shape,
        event_dim=len(prior.event_shape),
        support=support,
        kind=kind,
        free_shape=free_shape,
        dtype=max((p.dtype for p in parameters), key=lambda dtype: dtype.itemsize),
        device=device,
        frames=tuple(frame for frame in site["cond_indep_stack"] if frame.vectorized),
        subsamples=tuple(
            Subsample(axis, size, chosen.to(device)) for axis, size, chosen in subsamples
        ),
        states=states,
        repeats=1.0 if math.isclose(repeats, 1, rel_tol=1e-6) else repeats,
        row_weights=row_weights,
        holds_indices=bool(states) and categorical and not support.event_dim,
    )
