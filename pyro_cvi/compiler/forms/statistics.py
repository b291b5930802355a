"""The leaves of the forms, for latents whose family is not linear in an unconstrained value.

Such a latent's coordinates are its sufficient statistics, so that a conjugate term is affine:

    Beta        (log x, log(1 - x)) for each element
    Dirichlet   log x
    Wishart     log |X| for each matrix, then all entries of X, then all entries of X⁻¹

The entries of X⁻¹ are not sufficient. They let ``X.inverse()`` be followed until it is undone.
"""

import math
from dataclasses import dataclass, field, replace

import torch

from pyro_cvi.compiler.forms.affine import Affine, Form, Monomial, Part
from pyro_cvi.tracing.graph import Node
from pyro_cvi.utils.numerics import Shape, Workspace, row_chunks


def _coordinates(
    name: str, shape: Shape, size: int, first: int, step: int, space: Workspace
) -> Affine:
    """Return the form whose i-th flat element is coordinate ``first + step * i`` of a latent."""
    index = (first + step * space.arange(math.prod(shape))).reshape(*shape, 1)
    return Affine(shape, space.zeros(), (Part(name, size, space.ones(1), index, unit=True),))


@dataclass
class Statistics:
    """The forms of the latents that are held as sufficient statistics, and their layouts.

    Each ``add_*`` method takes a latent's unconstrained ``source`` node and its constrained
    ``value`` node. An entry of None in ``forms`` means that the node has no form.
    """

    forms: dict[Node, Form | None] = field(default_factory=dict)
    simplices: dict[str, int] = field(default_factory=dict)  # their lengths; two for a Beta
    matrices: dict[str, tuple[int, int]] = field(default_factory=dict)  # their count and order

    def add_beta(self, source: Node, value: Node, space: Workspace) -> None:
        """Register a Beta latent, with value x = exp(log x) and source log x - log(1 - x)."""
        name = source.label
        size = 2 * value.numel
        log, log_rest = (_coordinates(name, value.shape, size, first, 2, space) for first in (0, 1))
        self.forms[source] = log + log_rest.times(space.real(-1))
        self.forms[value] = Monomial(space.ones(), log)
        self.simplices[name] = 2

    def add_dirichlet(self, source: Node, value: Node, space: Workspace) -> None:
        """Register a Dirichlet latent, whose value is the exponential of its coordinates."""
        self.forms[source] = None
        self.forms[value] = Monomial(
            space.ones(), Affine.of_latent(source.label, value.shape, space)
        )
        self.simplices[source.label] = value.shape[-1]

    def add_wishart(self, source: Node, value: Node, space: Workspace) -> None:
        """Register a Wishart latent, whose value is the coordinates after the log-determinants."""
        count = math.prod(value.shape[:-2])
        self.forms[source] = None
        self.forms[value] = _coordinates(
            source.label, value.shape, count + 2 * value.numel, count, 1, space
        )
        self.matrices[source.label] = count, value.shape[-1]

    def _probability(self, form: Monomial, coef: float) -> Part | None:
        """Return the monomial's one part if it is ``coef`` times elements of a simplex, or None."""
        if len(form.exponent.parts) != 1:
            return None
        (part,) = form.exponent.parts
        if part.latent not in self.simplices or part.slots != 1:
            return None
        plain = (
            (form.coef == coef).all() & (form.exponent.offset == 0).all() & (part.coef == 1).all()
        )
        return part if plain else None

    def complement(self, constant: Monomial, variable: Monomial) -> Monomial | None:
        """Return ``constant + variable`` if that is 1 - x for a simplex of two elements.

        The result is the simplex's other element, whose index differs in the last bit.
        """
        part = self._probability(variable, -1)
        if part is None or self.simplices[part.latent] != 2 or (constant.coef != 1).any():
            return None
        other = replace(variable.exponent, parts=(replace(part, index=part.index ^ 1),))
        return Monomial(-variable.coef, other + constant.exponent)

    def sums_to_one(self, form: Monomial) -> bool:
        """Return whether the last axis holds each element of one simplex once."""
        part = self._probability(form, 1)
        if part is None or not part.index.dim() > 1:
            return False
        length = self.simplices[part.latent]
        index = part.index.squeeze(-1)
        if index.shape[-1] != length:
            return False
        index = (index.sort(-1).values if length == 2 else index).reshape(-1, length)
        steps = torch.arange(length, device=index.device)
        chunks = (index[rows] for rows in row_chunks(*index.shape))
        return all(torch.equal(chunk, chunk[:, :1] // length * length + steps) for chunk in chunks)
