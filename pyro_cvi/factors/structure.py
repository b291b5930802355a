"""How a factor stores the dependence between its coordinates, and when that way applies."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor


class Grouped(NamedTuple):
    """A block's coordinates in G groups of E. Those in no group are shared by all groups."""

    members: Tensor  # (G, E), with -1 where a group is short
    is_linked: bool  # whether each group also meets the next one


class Dependence(Protocol):
    """What the planner has proved about how the model's terms relate a block's coordinates."""

    @property
    def size(self) -> int:
        """The number of coordinates, D."""

    @property
    def dense_limit(self) -> int:
        """The most coordinates for which a step that costs D³ is affordable."""

    @property
    def grouped(self) -> Grouped | None:
        """The cheapest layout in small groups, or None if a dense matrix is cheaper."""

    @property
    def elimination(self) -> Tensor | None:
        """The pattern of a sparse factor, or None unless that is far cheaper than all else."""

    @property
    def loose_groups(self) -> Tensor | None:
        """``(G, E)`` groups between which the precision is sparse, or None if it is not."""

    @property
    def suits_low_rank(self) -> bool:
        """Whether the block is sampled, and can afford the draws that a low rank takes."""

    @property
    def data_rows(self) -> int | None:
        """The number R of rows of data, or None if the precision does not have the form below.

        The precision must be a diagonal prior plus R scalar rows that are the same in every step.
        """


class Proposal(NamedTuple):
    """A structure's offer to hold a block."""

    pattern: Tensor | None = None  # indices that lay out the coordinates, for the factors to use
    note: str = ""  # which correlations it drops, if any


class Structure:
    """The traits of a structure. Each structure is a class that derives from this one.

    Code outside ``factors`` decides by these traits and methods, and never by a structure's name.
    """

    key: ClassVar[str]  # saved parameters are named by it, so it must never change
    priority: ClassVar[int] = 0  # the highest wins among the structures that offer to hold a block

    is_independent: ClassVar[bool] = False  # it keeps no dependence at all
    is_full: ClassVar[bool] = False  # it stores a D × D matrix
    is_general: ClassVar[bool] = False  # it can take the messages of any model, with no pattern
    is_markov: ClassVar[bool] = False  # it also has a coordinate for each pair of adjacent states
    is_point: ClassVar[bool] = False  # it holds a single value, whose step is EM's
    takes_draws: ClassVar[bool] = False  # it can take the messages of sampled terms
    # The first axis of each field runs over independent units, so a minibatch can take its own.
    has_units: ClassVar[bool] = False
    has_row_units: ClassVar[bool] = False  # each unit holds all the latents of one row
    has_implicit_covariance: ClassVar[bool] = False  # its covariance is costly to lay out
    keeps_wide_rows: ClassVar[bool] = False  # apart from the others; see ``designs/wide.py``
    starts_at_prior: ClassVar[bool] = False  # the first q is the prior
    # Its coordinates are a function's values at the rows of one batch. q itself is the prior times
    # sites that all rows share, and is held in coordinates that move with the model's parameters.
    has_tied_sites: ClassVar[bool] = False
    has_probes: ClassVar[bool] = False  # its factor is a ``ProbedGaussian``
    # Its step is a full one and then a projection, which is costlier.
    is_projected: ClassVar[bool] = False

    @classmethod
    def propose(cls, dependence: Dependence) -> Proposal | None:
        """Return an offer to hold the block, or None."""
        return None

    @classmethod
    def stored_elements(cls, size: int, pattern: Tensor | None) -> int:
        """Return about how many numbers a scale matrix of ``size`` coordinates takes.

        With a pattern of groups, each coordinate has an entry for every member of its group and for
        every shared coordinate.
        """
        if pattern is None:
            return size**2 if cls.is_full else size
        shared = size - int((pattern >= 0).sum())
        return size * (pattern.shape[-1] + shared)

    @classmethod
    def mean_in(cls, fields: Mapping[str, Tensor]) -> Tensor:
        """Return the ``(D,)`` location from saved fields, without building their factor."""
        return fields["loc"].reshape(-1)

    @classmethod
    def reused(
        cls,
        factor: Any,
        pattern: Tensor | None,
        wanted: type["Structure"],
        wanted_pattern: Tensor | None,
        is_local: bool,
    ) -> Any:
        """Return a factor of this structure in a form that serves a new plan, or else None.

        ``factor`` has the layout ``pattern``. The new plan gives its block the structure ``wanted``
        with ``wanted_pattern``, and ``is_local`` says whether that block belongs to one minibatch.
        By default the factor serves only if both structure and pattern are unchanged.
        """
        if wanted is not cls:
            return None
        if pattern is wanted_pattern:
            return factor
        if pattern is None or wanted_pattern is None:
            return None
        return factor if torch.equal(pattern, wanted_pattern) else None


class Diagonal(Structure):
    """The structure of independent coordinates or units. Every family can have it."""

    key = "diagonal"
    is_independent = has_units = takes_draws = True


class SingleValue(Structure):
    """The structure of a point estimate of probabilities or of precision matrices."""

    key = "point"
    is_point = True
