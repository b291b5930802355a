"""What the rest of the package may ask of a family, before any factor of it exists."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor

from pyro_cvi.tracing.latents import Latent


class Family:
    """The traits of a family of distributions. Each family is a class that derives from this one.

    Code outside ``factors`` decides by these traits and methods, and never by a family's name.
    The defaults describe a family whose coordinates are the latent's unconstrained values u.
    """

    key: ClassVar[str]  # saved parameters are named by it, so it must never change
    label: ClassVar[str]  # its name in ``explain``
    # The distributions by which ``families=`` names it, each with the support that it needs.
    spellings: ClassVar[Mapping[str, str | None]] = {}
    # A family that a latent keeps from its prior sets these three: the kind of support, Pyro's
    # class, and the class that is given to the user as a marginal.
    support: ClassVar[str | None] = None
    distribution: ClassVar[Any] = None
    marginal: ClassVar[Any] = None

    # q(u) is a Gaussian, so it can follow jumps, change its basis and be tied to a precision.
    is_gaussian: ClassVar[bool] = False
    # q is a single value of u.
    is_point: ClassVar[bool] = False
    # The latent has finitely many states.
    is_discrete: ClassVar[bool] = False
    # Each element is one number with two natural parameters, and has a quadrature of its own.
    is_scalar: ClassVar[bool] = False
    # Every linear predictor is normal under q, so any function of one can be integrated.
    has_normal_predictors: ClassVar[bool] = False
    # It has a location and a scale matrix, which has a structure and which latents can share.
    has_scale_matrix: ClassVar[bool] = False
    # It is a density of u, so the Jacobian of the latent's transform is one of the terms.
    has_jacobian: ClassVar[bool] = False
    # Its coordinates are its sufficient statistics, and not u.
    has_statistics: ClassVar[bool] = False
    # It has natural parameters. Without them, only gradient steps move it.
    has_natural_step: ClassVar[bool] = True
    # It has a ``draw``, and so can take part in a sampled term.
    can_be_drawn: ClassVar[bool] = True
    # The p for which exp(p u) is Gamma, so that E[exp(p u)] is a mean parameter; else zero.
    power: ClassVar[int] = 0

    unit_rank: ClassVar[int] = 0  # the number of axes of one independent unit's value
    coordinates_per_element: ClassVar[int] = 1

    @classmethod
    def coordinate_count(cls, latent: Latent) -> int:
        """Return how many of a factor's coordinates belong to the latent."""
        return cls.coordinates_per_element * latent.size

    @classmethod
    def noise_size(cls, coordinates: int, free_size: int) -> int:
        """Return how many standard normals one draw takes.

        The block has ``coordinates`` coordinates and ``free_size`` unconstrained values.
        """
        return free_size

    @classmethod
    def coordinates_at(cls, latent: Latent, free: Tensor, pattern: Tensor | None) -> Tensor:
        """Return the block's ``(D,)`` coordinates at the flat unconstrained values ``free``.

        ``latent`` is the block's first latent, and ``pattern`` is that of its structure.
        """
        return free

    @classmethod
    def to_units(cls, value: Tensor) -> Tensor:
        """Return a latent's value as the factor holds it, with a row for each unit."""
        return value.reshape(-1, *value.shape[value.dim() - cls.unit_rank :])

    @classmethod
    def from_units(cls, units: Tensor) -> Tensor:
        """Return the value that ``to_units`` turns into these rows, up to a reshape."""
        return units
