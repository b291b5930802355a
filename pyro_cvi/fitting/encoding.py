"""The engine's records as plain containers. Saved files depend on the tags and the fields' names.

A record becomes a dict with its tag under the key ``None``. A field that a file lacks takes its
default, so a new one needs no migration.
"""

import dataclasses
from typing import Any

import torch
from pyro.distributions import constraints
from torch import Tensor

from pyro_cvi.factors.catalogue import FACTORS
from pyro_cvi.factors.factor import Factor
from pyro_cvi.fitting.hyperparameters import adam, learning, quasi_newton
from pyro_cvi.fitting.updates import (
    anderson,
    extrapolation,
    gradient_window,
    momentum,
    normalized,
    schedule,
    state,
)
from pyro_cvi.fitting.updates.products import memory
from pyro_cvi.messages.products import row_blocks
from pyro_cvi.tracing import batches

_RECORDS: dict[str, Any] = {
    "control": state.StepState,
    "schedule": schedule.NoiseSchedule,
    "window": schedule.Window,
    "pull": gradient_window.GradientWindow,
    "squarem": extrapolation.Extrapolation,
    "anderson": anderson.Anderson,
    "history": anderson.History,
    "momentum": momentum.Momentum,
    "travel": momentum.BlockMomentum,
    "normalizer": normalized.AdaptiveDiagonalStep,
    "products": memory.ProductState,
    "part": memory.PartState,
    "clocks": memory.Clocks,
    "rows": row_blocks.RowBlocks,
    "learning": learning.Learning,
    "l-bfgs": quasi_newton.Curvature,
    "adam": adam.Adam,
    "moments": adam.Moments,
    "passes": batches.Passes,
}
_TAGS = {kind: tag for tag, kind in (_RECORDS | FACTORS).items()}
_CONSTRAINT = "constraint"


def _constraint_classes(root: Any = constraints.Constraint) -> dict[str, Any]:
    """Return ``root`` and all the classes that derive from it, by their qualified names."""
    found = {root.__qualname__: root}
    for kind in root.__subclasses__():
        found = _constraint_classes(kind) | found
    return found


def _constraint_fields(constraint: constraints.Constraint) -> dict[str, Any]:
    """Describe a constraint by its name in Pyro if it has one, or by its class and attributes."""
    # Pyro compares the common ones by identity, so those must be restored as the same objects.
    for name, known in vars(constraints).items():
        if known is constraint:
            return {"name": name}
    return {"class": type(constraint).__qualname__, "attributes": vars(constraint)}


def _constraint(fields: dict[str, Any]) -> constraints.Constraint:
    """Return the constraint that ``_constraint_fields`` has described."""
    if "name" in fields:
        return getattr(constraints, fields["name"])
    constraint = object.__new__(_constraint_classes()[fields["class"]])
    vars(constraint).update(fields["attributes"])
    return constraint


def encoded(value: Any) -> Any:
    """Return the value with every record, factor and constraint in it replaced by a tagged dict.

    Tensors are detached but not copied, since the engine never edits one that is in a record.
    """
    if isinstance(value, Factor):
        kind: Any = next(kind for kind in type(value).__mro__ if kind in _TAGS)
        return {None: _TAGS[kind], **encoded(kind.to_fields(value))}
    if isinstance(value, constraints.Constraint):
        return {None: _CONSTRAINT, **encoded(_constraint_fields(value))}
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value))
        fields = {name: encoded(getattr(value, name)) for name in names}
        return {None: _TAGS[type(value)], **fields}
    if isinstance(value, dict):
        return {key: encoded(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(encoded, value))
    if isinstance(value, tuple):
        return tuple(map(encoded, value))
    return value.detach() if isinstance(value, Tensor) else value


def decoded(value: Any, device: torch.device | None = None) -> Any:
    """Undo ``encoded``, and move every tensor to ``device`` if one is given."""
    if isinstance(value, (tuple, list)):
        return type(value)(decoded(item, device) for item in value)
    if not isinstance(value, dict):
        return value.to(device) if isinstance(value, Tensor) else value
    fields = {key: decoded(item, device) for key, item in value.items() if key is not None}
    tag = value.get(None)
    if tag is None:
        return fields
    if tag in FACTORS:
        return FACTORS[tag].from_fields(fields)
    if tag == _CONSTRAINT:
        return _constraint(fields)
    return _RECORDS[tag](**fields)
