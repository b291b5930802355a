"""Read a site of a guide as one of our families, and say how to write a new one back."""

import functools
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions import constraints

from pyro_cvi.factors.catalogue import FAMILIES
from pyro_cvi.factors.factor import Arguments
from pyro_cvi.factors.families.beta import Beta
from pyro_cvi.factors.families.categorical import Categorical
from pyro_cvi.factors.families.dirichlet import Dirichlet
from pyro_cvi.factors.families.wishart import Wishart
from pyro_cvi.factors.family import Family
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.factors.gaussian.dense import Dense
from pyro_cvi.factors.gaussian.induced import Inducing
from pyro_cvi.factors.gaussian.low_rank import LowRank
from pyro_cvi.factors.gaussian.point import Point
from pyro_cvi.factors.structure import Diagonal, Structure
from pyro_cvi.guides.custom.inverses import NotAdoptable, Path, Slot, unnormalized
from pyro_cvi.guides.custom.recording import Recorder
from pyro_cvi.guides.custom.sparse_gp_site import SparseGPSite, held_in
from pyro_cvi.tracing.graph import Node
from pyro_cvi.tracing.operations import Op
from pyro_cvi.tracing.symbolic import traced
from pyro_cvi.utils.numerics import Workspace


@dataclass(frozen=True)
class WrittenArgument:
    """One argument of a site's distribution, and the parameters' elements that hold it.

    ``of`` computes the argument from a factor's values, which are keyed as in ``Reading.values``.
    """

    slots: tuple[Slot, ...]
    of: Callable[[Arguments], Tensor]


@dataclass
class Reading:
    """What one site of the guide holds: its family, its present values, and how to write them.

    The ``values`` have the site's batch and event shapes. They are ``loc`` with ``scale``, ``root``
    or ``diagonal`` and ``factor`` for a Gaussian, ``value`` for a point, ``probs`` for a discrete
    site, ``df`` and ``root`` for a Wishart, and else ``eta``, whose last axis lists the parameters.
    """

    family: type[Family]
    structure: type[Structure] = Diagonal
    values: dict[str, Tensor] = field(default_factory=dict)
    arguments: list[WrittenArgument] = field(default_factory=list)
    held: SparseGPSite | None = None  # in place of arguments
    # For each of the values that has elements which no parameter moves, a mask of those.
    constants: dict[str, Tensor] = field(default_factory=dict)

    @property
    def leaves(self) -> list[Tensor]:
        return self.held.tensors if self.held else [slot.source.leaf for slot in self.slots]

    @property
    def slots(self) -> Iterator[Slot]:
        return (slot for argument in self.arguments for slot in argument.slots)


def leaves_of(readings: Iterable[Reading]) -> list[Tensor]:
    """Return the unconstrained parameters behind the readings, each once."""
    leaves = (leaf for reading in readings for leaf in reading.leaves)
    return list({id(leaf): leaf for leaf in leaves}.values())


def _without_reshapes(node: Node) -> Node:
    """Return the node from which this one differs only by reshapes and new axes."""
    while node.meaning.op in (Op.RESHAPE, Op.MOVE) and node.parents[0].numel == node.numel:
        is_view = node.meaning.op is Op.RESHAPE or _adds_axes(node)
        if not is_view:
            break
        node = node.parents[0]
    return node


def _adds_axes(node: Node) -> bool:
    """Return whether the node indexes its parent by ``None``, ``...`` and ``:`` alone."""
    index = node.args[1] if node.func is Tensor.__getitem__ else (0,)
    each = index if isinstance(index, tuple) else (index,)
    return all(x is None or x is ... or (isinstance(x, slice) and x == slice(None)) for x in each)


def _scaled_rows(node: Node) -> tuple[Node, Node] | None:
    """Return the vector and the matrix, if the node is ``vector[..., None] * matrix``."""
    node = _without_reshapes(node)
    if node.meaning.op is Op.MUL and len(node.parents) == 2:
        vector, matrix = sorted(node.parents, key=lambda parent: parent.shape[-1:])
        if vector.shape == (*node.shape[:-1], 1) and matrix.shape == node.shape:
            return vector, matrix
    return None


class Reader:
    """Builds the ``Reading`` of one site, from the recorded arithmetic on the guide's parameters.

    Every method raises ``NotAdoptable``, with the reason, where an argument cannot be written back.
    """

    def __init__(self, recorder: Recorder, space: Workspace, frozen: Container[Tensor]) -> None:
        self.recorder = recorder
        self.space = space
        self.frozen = frozen
        self.reading = Reading(Gaussian)

    def read(self, fn: Any) -> Reading:
        """Return the reading of a distribution, which may be within ``Independent``."""
        if held := held_in(fn):
            return Reading(Gaussian, Inducing, {"loc": held.like}, held=held)
        while type(fn) in _WRAPPERS:
            if type(fn) is ExpandedDistribution and fn.shape() != fn.base_dist.shape():
                raise NotAdoptable("repeats one distribution over a plate")
            fn = fn.base_dist
        if type(fn) not in _READERS:
            raise NotAdoptable(f"is a {type(fn).__name__}, which is not a family that CVI updates")
        _READERS[type(fn)](self, fn)
        if not any(self.reading.slots):
            raise NotAdoptable("has no parameter that is free to move")
        return self.reading

    def has(
        self, family: type[Family], structure: type[Structure] = Diagonal, **values: Tensor
    ) -> None:
        """Note the site's family, its structure and its present values."""
        self.reading.family, self.reading.structure = family, structure
        self.reading.values = {name: value.detach() for name, value in values.items()}

    def node(self, label: str, tensor: Tensor) -> Node:
        """Return the recorded node that computed a tensor. ``label`` names it in a refusal."""
        if node := self.recorder.node(tensor):
            return node
        if traced(tensor):
            raise NotAdoptable(f"has a {label} that depends on another latent")
        if not tensor.requires_grad:
            raise NotAdoptable(f"has a constant {label}")
        raise NotAdoptable(f"has a {label} that is no invertible elementwise map of a parameter")

    def write(self, node: Node, of: Callable[[Arguments], Tensor], **start: Any) -> None:
        """Note that the argument ``of`` a factor's values is to be written through this node.

        ``start`` is passed to ``Path``, to write only some of the node's elements.
        """
        slots = tuple(Path(self.recorder, self.space, node, **start).slots())
        for slot in slots:
            if slot.source.leaf in self.frozen:
                raise NotAdoptable(f"has the parameter '{slot.source.name}', whose rate is zero")
        self.reading.arguments.append(WrittenArgument(slots, of))

    def write_what_moves(
        self, label: str, tensor: Tensor, of: Callable[[Arguments], Tensor]
    ) -> Tensor | None:
        """Write the elements of an argument that come from parameters which are not frozen.

        Returns a mask of all its other elements, or None if there are none.
        """
        slots: list[Slot] = []
        if tensor.requires_grad or traced(tensor):
            path = Path(self.recorder, self.space, self.node(label, tensor), skips_constants=True)
            slots = [slot for slot in path.slots() if slot.source.leaf not in self.frozen]
            self.reading.arguments.append(WrittenArgument(tuple(slots), of))
        picks = [slot.picks for slot in slots if slot.picks is not None]
        if len(picks) < len(slots) or sum(map(len, picks)) == tensor.numel():
            return None
        is_constant = torch.ones(tensor.numel(), dtype=torch.bool, device=self.space.device)
        for picked in picks:
            is_constant[picked] = False
        return is_constant.reshape(tensor.shape)

    def write_as(self, key: str, label: str, tensor: Tensor) -> None:
        """Note that the tensor is to take the factor's value under ``key`` as it is."""
        self.write(self.node(label, tensor), lambda values: values[key])

    def write_lower(self, node: Node, of: Callable[[Arguments], Tensor]) -> None:
        """As ``write``, for a matrix's lower triangle alone. The guide may fill in the rest."""
        lower = self.space.ones(*node.shape).tril().reshape(-1).nonzero().squeeze(-1)
        self.write(node, of, positions=lower, picks=lower)

    def write_root(self, root: Tensor) -> None:
        """Note how to write a ``(..., D, D)`` Cholesky factor, which may have scaled rows."""
        node = self.node("scale_tril", root)
        if not (rows := _scaled_rows(node)):
            self.write_lower(node, lambda values: values["root"])
            return
        source = self.recorder.sources.get(_without_reshapes(rows[1]))
        kind = type(source and source.constraint)
        if kind not in (
            type(dist.constraints.unit_lower_cholesky),
            type(constraints.corr_cholesky),
        ):
            raise NotAdoptable("scales the rows of a matrix whose own scale is free")

        def scale(values: Arguments) -> Tensor:
            is_unit = kind is not type(constraints.corr_cholesky)
            return values["root"].diagonal(0, -1, -2) if is_unit else values["root"].norm(dim=-1)

        self.write(rows[0], scale)
        self.write(rows[1], lambda values: values["root"] / scale(values).unsqueeze(-1))

    def write_matrix(self, fn: Any) -> None:
        """Note how to write whichever of a covariance's three spellings ``fn`` was given."""
        given = vars(fn)
        if "covariance_matrix" in given:
            node = self.node("covariance_matrix", fn.covariance_matrix)
            self.write(node, lambda values: values["root"] @ values["root"].mT)
        elif "precision_matrix" in given:
            node = self.node("precision_matrix", fn.precision_matrix)
            self.write(node, lambda values: torch.cholesky_inverse(values["root"]))
        else:
            self.write_root(fn.scale_tril)


def _normal(reader: Reader, fn: Any) -> None:
    reader.has(Gaussian, loc=fn.loc, scale=fn.scale)
    for key in ("loc", "scale"):
        is_constant = reader.write_what_moves(key, getattr(fn, key), itemgetter(key))
        if is_constant is not None:
            reader.reading.constants[key] = is_constant


def _multivariate_normal(reader: Reader, fn: Any) -> None:
    reader.has(Gaussian, Dense, loc=fn.loc, root=fn._unbroadcasted_scale_tril)
    reader.write_as("loc", "loc", fn.loc)
    reader.write_matrix(fn)


def _low_rank(reader: Reader, fn: Any) -> None:
    """Read a ``(D,)`` diagonal and a ``(D, K)`` factor, whose rows that diagonal may scale."""
    if fn.batch_shape.numel() > 1:
        raise NotAdoptable("is a batch of low-rank Gaussians")
    reader.has(Gaussian, LowRank, loc=fn.loc, diagonal=fn.cov_diag, factor=fn.cov_factor)
    reader.write_as("loc", "loc", fn.loc)
    diagonal = reader.node("cov_diag", fn._unbroadcasted_cov_diag)
    factor = reader.node("cov_factor", fn._unbroadcasted_cov_factor)
    if diagonal.numel < fn.loc.numel():
        raise NotAdoptable("has one cov_diag for all elements")
    reader.write(diagonal, lambda values: values["diagonal"])
    rows, square = _scaled_rows(factor), _without_reshapes(diagonal)
    if rows and square.meaning[:2] == (Op.MUL, (_without_reshapes(rows[0]),) * 2):
        reader.write(rows[1], lambda values: values["factor"] * values["diagonal"].rsqrt()[:, None])
    else:
        reader.write(factor, lambda values: values["factor"])


def _delta(reader: Reader, fn: Any) -> None:
    reader.has(Point, value=fn.v)
    reader.write_as("value", "value", fn.v)
    if traced(fn.log_density) or fn.log_density.requires_grad or fn.log_density.any():
        raise NotAdoptable("is a Delta with a log_density")


def _mean_behind_rate(reader: Reader, fn: Any) -> Node | None:
    """The node of the mean, if a Gamma's rate is spelled as its concentration over that."""
    concentration, rate = reader.recorder.node(fn.concentration), reader.recorder.node(fn.rate)
    if concentration is None or rate is None:
        return None
    op, operands, _ = _without_reshapes(rate).meaning
    is_ratio = op is Op.DIV and operands[0] is _without_reshapes(concentration)
    return operands[1] if is_ratio and isinstance(operands[1], Node) else None


def _gamma(reader: Reader, fn: Any, family: type[Family]) -> None:
    """Read a Gamma, or a power of one, whose ``eta`` is ``(..., 2)``: concentration and rate."""
    fn = getattr(fn, "base_dist", fn)  # the Gamma of which it is a power
    reader.has(family, eta=torch.stack([fn.concentration, fn.rate], -1))
    mean = _mean_behind_rate(reader, fn)
    if mean is not None:
        reader.write(reader.node("concentration", fn.concentration), lambda x: x["eta"][..., 0])
        reader.write(mean, lambda values: values["eta"][..., 0] / values["eta"][..., 1])
        return
    masks = [
        reader.write_what_moves("concentration", fn.concentration, lambda x: x["eta"][..., 0]),
        reader.write_what_moves("rate", fn.rate, lambda x: x["eta"][..., 1]),
    ]
    if any(mask is not None for mask in masks):
        none = torch.zeros(fn.batch_shape, dtype=torch.bool, device=reader.space.device)
        reader.reading.constants["eta"] = torch.stack([none if x is None else x for x in masks], -1)


def _beta(reader: Reader, fn: Any) -> None:
    concentration = fn._dirichlet.concentration
    reader.has(Beta, eta=concentration)
    is_constant = reader.write_what_moves("concentration", concentration, itemgetter("eta"))
    if is_constant is not None:
        reader.reading.constants["eta"] = is_constant


def _dirichlet(reader: Reader, fn: Any) -> None:
    reader.has(Dirichlet, eta=fn.concentration)
    reader.write_as("eta", "concentration", fn.concentration)


def _wishart(reader: Reader, fn: Any) -> None:
    reader.has(Wishart, df=fn.df, root=fn._unbroadcasted_scale_tril)
    reader.write_as("df", "df", fn.df)
    reader.write_matrix(fn)


def _given(fn: Any) -> str:
    """Return the name of the argument that a discrete distribution was given."""
    return "probs" if fn._param is vars(fn).get("probs") else "logits"


def _categorical(reader: Reader, fn: Any) -> None:
    """Read ``(..., K)`` probabilities or logits, from before torch normalized them."""
    label = _given(fn)
    node, inverses = unnormalized(reader.node(label, fn._param))
    reader.has(Categorical, probs=fn._param if label == "probs" else fn._param.exp())
    least = torch.finfo(fn._param.dtype).tiny ** 0.5

    def of(values: Arguments) -> Tensor:
        probs = values["probs"].clamp(min=least)
        return probs if label == "probs" else probs.log()

    reader.write(node, of, inverses=inverses)


def _bernoulli(reader: Reader, fn: Any) -> None:
    """Read a Bernoulli as a categorical factor with ``(..., 2)`` probabilities."""
    label, eps = _given(fn), torch.finfo(fn._param.dtype).eps
    node, own = reader.node(label, fn._param), reader.space.real(fn._param)
    pair = (1 - own, own) if label == "probs" else ((-own).sigmoid(), own.sigmoid())
    reader.has(Categorical, probs=torch.stack(pair, -1))
    if label == "probs":
        reader.write(node, lambda values: values["probs"][..., 1].clamp(eps, 1 - eps))
    else:
        reader.write(node, lambda values: values["probs"].log().diff())


_WRAPPERS = (dist.Independent, torch.distributions.Independent, ExpandedDistribution)
# By exact class, since a subclass may have its own density or its own gradient.
_READERS: dict[type, Callable[[Reader, Any], None]] = {
    dist.Normal: _normal,
    dist.LogNormal: lambda reader, fn: _normal(reader, fn.base_dist),
    dist.MultivariateNormal: _multivariate_normal,
    dist.LowRankMultivariateNormal: _low_rank,
    dist.Delta: _delta,
    **{
        family.distribution: functools.partial(_gamma, family=family)
        for family in FAMILIES.values()
        if family.power
    },
    dist.Beta: _beta,
    dist.Dirichlet: _dirichlet,
    dist.Wishart: _wishart,
    dist.Categorical: _categorical,
    dist.OneHotCategorical: lambda reader, fn: _categorical(reader, fn._categorical),
    dist.Bernoulli: _bernoulli,
}


def is_readable(fn: Any) -> bool:
    """Whether the distribution, within any wrappers, is of a class that a ``Reader`` knows."""
    while type(fn) in _WRAPPERS:
        fn = fn.base_dist
    return type(fn) in _READERS
