"""How factors of q are laid out as named, unconstrained tensors.

A name says what its tensor is, as in ``gaussian-dense{"b":[],"w":[3]}:loc``: the factor, its
sites in order with their unconstrained shapes, and the field. So a saved store or state dict
opens without the data that the plan was made from. A tied Gaussian and its precision are one
record, such as ``gaussian-dense-given-gamma``, whose last site is the precision.
"""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

from torch import Tensor

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.factors.catalogue import FACTORS, FAMILIES, parts_of
from pyro_cvi.factors.factor import Factor
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.factors.gaussian.bases import Basis, basis_from_fields
from pyro_cvi.factors.gaussian.mapped import MappedGaussian
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.utils.numerics import Shape, Workspace

Fields = Mapping[str, Tensor]

_NAME = re.compile(r"([a-z-]+)(\{.*\}):(\w+)", re.DOTALL)
_GIVEN = "-given-"
_OF_PRECISION = "precision_"
_OF_BASIS = re.compile(r"basis(\d+)_(\w+)")


@lru_cache(maxsize=4096)
def _spelled(sites: tuple[tuple[str, Shape], ...]) -> str:
    # Torch forbids dots in the name of a parameter.
    return json.dumps(dict(sites), separators=(",", ":")).replace(".", "\\u002e")


@dataclass(frozen=True)
class Layout:
    tag: str
    sites: tuple[tuple[str, Shape], ...]

    @staticmethod
    def of(block: Block, precision: Block | None = None) -> "Layout":
        latents = block.latents + (precision.latents if precision else ())
        tag = block.tag + (_GIVEN + precision.family.key if precision else "")
        return Layout(tag, tuple((latent.name, latent.full.free_shape) for latent in latents))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.sites)

    def parameter_name(self, field: str) -> str:
        return f"{self.tag}{_spelled(self.sites)}:{field}"

    def fits(self, latents: Mapping[str, Latent]) -> bool:
        return all(name in latents and latents[name].full.free_shape == s for name, s in self.sites)

    def blocks(self, latents: Mapping[str, Latent]) -> list[Block]:
        """Its block, and then that of the precision if it has one."""
        own, _, family = self.tag.partition(_GIVEN)
        members = tuple(latents[name] for name in self.names)
        if not family:
            return [Block(members, *parts_of(own))]
        return [Block(members[:-1], *parts_of(own)), Block(members[-1:], FAMILIES[family])]


@dataclass(frozen=True)
class Record:
    """One stored factor, or a tied Gaussian with its precision."""

    block: Block
    factor: Factor
    precision: "Record | None" = None
    owner: Tensor | None = None

    @property
    def layout(self) -> Layout:
        return Layout.of(self.block, self.precision.block if self.precision else None)

    @cached_property
    def posterior(self) -> Any:
        """The factor over the latents' own unconstrained values."""
        if self.block.bases:
            assert isinstance(self.factor, Gaussian)
            return MappedGaussian(self.factor, self.block.based_spans)
        return self.factor

    def parts(self) -> list["Record"]:
        return [self, self.precision] if self.precision else [self]

    def fields(self) -> dict[str, Tensor]:
        fields = self.factor.to_fields()
        for number, name in enumerate(self.block.names if self.block.bases else ()):
            own = self.block.bases[name].to_fields() if name in self.block.bases else {}
            fields |= {f"basis{number}_{field}": tensor for field, tensor in own.items()}
        if self.precision:
            fields |= {_OF_PRECISION + name: x for name, x in self.precision.fields().items()}
        return fields if self.owner is None else fields | {"owner": self.owner}


def read_bases(block: Block, fields: Fields) -> dict[str, Basis]:
    found: dict[str, dict[str, Tensor]] = {}
    for field, tensor in fields.items():
        if match := _OF_BASIS.fullmatch(field):
            found.setdefault(block.names[int(match[1])], {})[match[2]] = tensor
    return {name: basis_from_fields(own) for name, own in found.items()}


def _read(block: Block, fields: Fields) -> Record:
    space = Workspace(next(iter(fields.values())).device)
    widened = {field: tensor.to(space.dtype, copy=True) for field, tensor in fields.items()}
    pattern = fields["pattern"].long() if "pattern" in fields else None
    block = replace(block, pattern=pattern, bases=read_bases(block, widened))
    return Record(block, block.factor_class.from_fields(widened))


def read_record(layout: Layout, fields: Fields, latents: Mapping[str, Latent]) -> Record:
    block, *given = layout.blocks(latents)
    if not given:
        return _read(block, fields)
    theirs = {
        n.removeprefix(_OF_PRECISION): x for n, x in fields.items() if n.startswith(_OF_PRECISION)
    }
    owner = fields["owner"].long() if "owner" in fields else None
    return replace(_read(block, fields), precision=_read(given[0], theirs), owner=owner)


@lru_cache(maxsize=4096)
def _parse(name: str) -> tuple[Layout, str] | None:
    match = _NAME.fullmatch(name)
    if match is None or match[1].partition(_GIVEN)[0] not in FACTORS:
        return None
    sites = tuple((site, tuple(shape)) for site, shape in json.loads(match[2]).items())
    return Layout(match[1], sites), match[3]


def by_layout(
    named: Iterable[tuple[str, Any]], prefix: str = ""
) -> dict[Layout, dict[str, Tensor]]:
    """The fields of each record among named tensors."""
    found: dict[Layout, dict[str, Tensor]] = {}
    for name, tensor in named:
        if name.startswith(prefix) and (parsed := _parse(name[len(prefix) :])):
            found.setdefault(parsed[0], {})[parsed[1]] = tensor
    return found
