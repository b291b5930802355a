"""A model with its arguments, and the log-density of one of its sites."""

import contextlib
import math
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from pyro import poutine
from pyro.infer.util import is_validation_enabled
from pyro.util import check_site_shape
from torch import Tensor

from pyro_cvi.errors import CVIError, ModelError
from pyro_cvi.tracing.batches import Batches
from pyro_cvi.tracing.graph import leaves
from pyro_cvi.tracing.latents import Site
from pyro_cvi.utils.ranks.base import ALONE, Ranks


class DuplicateSiteError(CVIError, RuntimeError):
    """Two sample statements have one name."""


@dataclass(frozen=True)
class Correction:
    """How to evaluate a site whose analysis has failed its check."""

    cause: str  # it completes the phrase "the model ..."
    reruns: bool = True  # by running the model, and not from the graph
    is_cut: bool = False  # the model's gradient, which is to be followed, is not its value's


@dataclass(frozen=True)
class Program:
    """A model with the arguments of one call, and all that says how to run and trace it."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    create_plates: Callable[..., Any] | None = None
    max_plate_nesting: float = math.inf
    batches: Batches | None = None
    checks_unmasked: bool = False  # in place of torch's validation
    ranks: Ranks = ALONE
    sharded_plate: str | None = None  # of which each rank has its own rows
    corrections: Mapping[str, Correction] = field(default_factory=dict)  # by site
    varies: bool = False  # the caller knows that the next run will see other data
    # Learnable tensors that the program may read without a param statement.
    module_parameters: Mapping[str, Tensor] = field(default_factory=dict)
    is_frugal: bool = False  # the call stands in for one of SVI's, and must cost about as little
    is_read_only: bool = False  # the call only evaluates the guide, and must leave it as it is
    sums_mixtures: bool = False  # a MixtureSameFamily keeps its own density, with no hidden latent

    def __call__(self) -> None:
        """Run the model once, on any rows that ``create_plates`` or ``batches`` choose."""
        model = self.model
        if self.create_plates is not None:
            # As under SVI, the guide's plates choose the subsample.
            with (
                poutine.block(),
                poutine.trace() as chosen,
                self.batches or contextlib.nullcontext(),
            ):
                self.create_plates(*self.args, **self.kwargs)
            model = poutine.replay(model, trace=chosen.trace)
        with self.batches or contextlib.nullcontext():
            model(*self.args, **self.kwargs)

    @cached_property
    def example(self) -> Tensor:
        """A tensor of the data's float type and device."""
        for leaf in leaves((self.args, self.kwargs)):
            if isinstance(leaf, Tensor) and leaf.is_floating_point():
                return leaf
        return torch.zeros(())

    def is_sharded(self, plates: Iterable[Any]) -> bool:
        """Return whether a site within these plates is within the sharded one."""
        return any(frame.name == self.sharded_plate for frame in plates)

    @staticmethod
    def check_unique(site: Site, seen: Container[str]) -> None:
        """Raise if the site's name is among those ``seen`` already."""
        if site["name"] in seen:
            raise DuplicateSiteError(
                f"Multiple sample sites are named '{site['name']}'. Give each its own name."
            )


def log_density(
    site: Site,
    log_prob: Callable[[Any, Tensor], Tensor] | None = None,
    max_plate_nesting: float | None = None,
) -> Tensor:
    """Return the site's elementwise log-density, scaled and masked.

    ``log_prob(fn, value)`` takes the place of the distribution's own method, unless the site has
    arguments for that. If ``max_plate_nesting`` is given, the shape is checked against the plates.
    """
    try:
        if log_prob is None or site["args"] or site["kwargs"]:
            density = site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"])
        else:
            density = log_prob(site["fn"], site["value"])
        # Outside all plates a batch is unambiguous, since no dimension is ever added to it.
        if max_plate_nesting is not None and site["cond_indep_stack"] and is_validation_enabled():
            check_site_shape({**site, "log_prob": density}, max_plate_nesting)  # type: ignore
    except ValueError as error:
        raise ModelError(
            f"The log-density of site '{site['name']}' cannot be computed: {error}\n"
            "Check the site's value against its distribution's support and shape."
        ) from error
    scale = site["scale"]
    mask = site["mask"]
    if mask is False:
        return density.new_zeros(())
    if isinstance(scale, Tensor) or scale != 1:
        if not isinstance(scale, Tensor) and density.dim():
            # As a tensor it is an input of the plan, which then serves any other scale too.
            scale = torch.tensor(float(scale), dtype=torch.float64, device="cpu")
        density = density * (scale if isinstance(scale, Tensor) else float(scale))
    if mask is None or mask is True:
        return density
    return torch.where(mask, density, 0.0)
