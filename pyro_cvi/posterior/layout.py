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

_NAME = re.compile(r"([a-z-]+)(\{.*\}):(\w+)", re.DOTALL)  # the tag, the sites and the field
_GIVEN = "-given-"  # in a tag, between a tied Gaussian and its precision's family
_PRECISION_PREFIX = "precision_"  # of the fields of that precision
_BASIS_FIELD = re.compile(r"basis(\d+)_(\w+)")  # the site's place in its block, and the field
# Names are written and parsed in every step, so they are cached. The limit only bounds the memory.
_CACHED_NAMES = 4096


@lru_cache(maxsize=_CACHED_NAMES)
def _sites_as_json(sites: tuple[tuple[str, Shape], ...]) -> str:
    """Return the part of a parameter's name that lists the sites and their shapes."""
    # Torch forbids dots in the name of a parameter.
    return json.dumps(dict(sites), separators=(",", ":")).replace(".", "\\u002e")


@dataclass(frozen=True)
class Layout:
    """The identity of a stored record: its kind of factor, and its sites.

    Each site is a name and an unconstrained shape, over all the rows of its plates.
    """

    tag: str
    sites: tuple[tuple[str, Shape], ...]

    @staticmethod
    def of(block: Block, precision: Block | None = None) -> "Layout":
        """Return the layout of a block, or of a tied Gaussian block with its ``precision``."""
        latents = block.latents
        tag = block.tag
        if precision:
            latents += precision.latents
            tag += _GIVEN + precision.family.key
        return Layout(tag, tuple((latent.name, latent.full.free_shape) for latent in latents))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.sites)

    def parameter_name(self, field: str) -> str:
        return f"{self.tag}{_sites_as_json(self.sites)}:{field}"

    def fits(self, latents: Mapping[str, Latent]) -> bool:
        """Return whether every site is among the ``latents``, with the shape that is stored."""
        return all(
            name in latents and latents[name].full.free_shape == shape for name, shape in self.sites
        )

    def blocks(self, latents: Mapping[str, Latent]) -> list[Block]:
        """Return the layout's block, and then that of its precision if it has one.

        The blocks have no pattern and no bases, since those are stored among the fields.
        """
        tag, _, precision_key = self.tag.partition(_GIVEN)
        members = tuple(latents[name] for name in self.names)
        if not precision_key:
            return [Block(members, *parts_of(tag))]
        return [Block(members[:-1], *parts_of(tag)), Block(members[-1:], FAMILIES[precision_key])]


@dataclass(frozen=True)
class Record:
    """One stored factor, or a tied Gaussian with its precision."""

    block: Block
    factor: Factor
    precision: "Record | None" = None
    owner: Tensor | None = None  # (D,), which element of a Gamma precision scales each coordinate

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
        """Return this record, and then that of its precision if it has one."""
        return [self, self.precision] if self.precision else [self]

    def fields(self) -> dict[str, Tensor]:
        """Return all the tensors to store: those of the factor, its bases and its precision."""
        fields = self.factor.to_fields()
        if self.block.bases:
            for site_index, name in enumerate(self.block.names):
                if name in self.block.bases:
                    for field, tensor in self.block.bases[name].to_fields().items():
                        fields[f"basis{site_index}_{field}"] = tensor
        if self.precision:
            for field, tensor in self.precision.fields().items():
                fields[_PRECISION_PREFIX + field] = tensor
        if self.owner is None:
            return fields
        return fields | {"owner": self.owner}


def read_bases(block: Block, fields: Fields) -> dict[str, Basis]:
    """Return the bases that are stored among a block's fields, by the name of their site."""
    by_site: dict[str, dict[str, Tensor]] = {}
    for field, tensor in fields.items():
        if match := _BASIS_FIELD.fullmatch(field):
            name = block.names[int(match[1])]
            by_site.setdefault(name, {})[match[2]] = tensor
    return {name: basis_from_fields(basis_fields) for name, basis_fields in by_site.items()}


def _read_block(block: Block, fields: Fields) -> Record:
    """Return the record of one block, built from copies of its fields in the working type."""
    space = Workspace(next(iter(fields.values())).device)
    widened = {field: tensor.to(space.dtype, copy=True) for field, tensor in fields.items()}
    pattern = fields["pattern"].long() if "pattern" in fields else None
    block = replace(block, pattern=pattern, bases=read_bases(block, widened))
    return Record(block, block.factor_class.from_fields(widened))


def read_record(layout: Layout, fields: Fields, latents: Mapping[str, Latent]) -> Record:
    """Rebuild a record from its stored fields. This is the inverse of ``Record.fields``."""
    block, *precision_blocks = layout.blocks(latents)
    record = _read_block(block, fields)
    if not precision_blocks:
        return record
    precision_fields = {
        field.removeprefix(_PRECISION_PREFIX): tensor
        for field, tensor in fields.items()
        if field.startswith(_PRECISION_PREFIX)
    }
    precision = _read_block(precision_blocks[0], precision_fields)
    owner = fields["owner"].long() if "owner" in fields else None
    return replace(record, precision=precision, owner=owner)


@lru_cache(maxsize=_CACHED_NAMES)
def _parse(name: str) -> tuple[Layout, str] | None:
    """Return the layout and the field in a parameter's name, or None if it names no factor."""
    match = _NAME.fullmatch(name)
    if match is None or match[1].partition(_GIVEN)[0] not in FACTORS:
        return None
    sites = tuple((site, tuple(shape)) for site, shape in json.loads(match[2]).items())
    return Layout(match[1], sites), match[3]


def by_layout(
    named: Iterable[tuple[str, Any]], prefix: str = ""
) -> dict[Layout, dict[str, Tensor]]:
    """Group named tensors into the fields of each record.

    A tensor is left out unless its name is ``prefix`` followed by the name of a factor's field.
    """
    records: dict[Layout, dict[str, Tensor]] = {}
    for name, tensor in named:
        if not name.startswith(prefix):
            continue
        parsed = _parse(name[len(prefix) :])
        if parsed is not None:
            layout, field = parsed
            records.setdefault(layout, {})[field] = tensor
    return records
