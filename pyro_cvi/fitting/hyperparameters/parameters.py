"""The model's unconstrained parameters as one vector, and the ELBO's gradient in it."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from pyro_cvi.errors import NumericalError
from pyro_cvi.fitting.updates.faults import UNDEFINED_DERIVATIVE, gradient_cause, has_bad_data
from pyro_cvi.fitting.updates.recovery import narrower
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.trace import Trace
from pyro_cvi.utils import work
from pyro_cvi.utils.numerics import Workspace

# A stride is the longest step on noise. This many are as large a change as one is to a logarithm.
_STRIDES_PER_UNIT = 5.0
_BACKWARD_PASS = 0.3  # as a share of a run with one, for counting work


@dataclass(frozen=True)
class Parameters:
    """The model's unconstrained parameters, whose P elements are read and written as one vector."""

    tensors: Mapping[str, Tensor]  # the leaves, in the order in which the vector has them
    space: Workspace
    strides: Mapping[str, Tensor] = field(default_factory=dict)  # the longest step for some of them

    @staticmethod
    def of(trace: Trace) -> "Parameters":
        """Return the trace's parameters, sorted by name. A tensor with two names has its first."""
        names = {id(parameter.leaf): name for name, parameter in reversed(trace.parameters.items())}
        leaves = {name: trace.parameters[name].leaf for name in sorted(names.values())}
        strides = {name: stride for name, stride in trace.strides.items() if name in leaves}
        return Parameters(leaves, trace.workspace, strides)

    def flat(self, shares: Mapping[str, Tensor], fill: float = 0.0) -> Tensor:
        """Join one tensor per parameter into a ``(P,)`` vector, with ``fill`` for missing ones."""
        parts = []
        for name, tensor in self.tensors.items():
            share = shares.get(name, self.space.real(fill).expand(tensor.shape))
            parts.append(self.space.real(share.detach()).reshape(-1))
        return torch.cat(parts)

    def split(self, vector: Tensor) -> dict[str, Tensor]:
        """Return views of a ``(P,)`` vector in the shapes of the parameters, by name."""
        shares = vector.split([tensor.numel() for tensor in self.tensors.values()])
        return {
            name: share.view_as(tensor)
            for (name, tensor), share in zip(self.tensors.items(), shares, strict=True)
        }

    def units(self) -> Tensor:
        """Return the ``(P,)`` natural size of a change in each coordinate.

        It is one, as for a logarithm, unless the parameter has a stride.
        """
        units = {
            name: _STRIDES_PER_UNIT * stride.expand(self.tensors[name].shape)
            for name, stride in self.strides.items()
        }
        return self.flat(units, 1.0)

    def read(self) -> Tensor:
        """Return a ``(P,)`` copy of the present values, in the engine's type."""
        return self.flat(self.tensors)

    @torch.no_grad()
    def write(self, vector: Tensor) -> None:
        """Copy a ``(P,)`` vector into the parameters, in place."""
        for name, share in self.split(vector).items():
            self.tensors[name].copy_(share)

    @property
    def eps(self) -> float:
        """The machine epsilon of the least precise parameter."""
        return max(torch.finfo(tensor.dtype).eps for tensor in self.tensors.values())

    @contextlib.contextmanager
    def restored_on_failure(self) -> Iterator[None]:
        """Put the parameters back as they were if any exception leaves the context."""
        start = self.read()
        try:
            yield
        except BaseException:
            self.write(start)
            raise

    def gradient(self, estimate: ElboEstimate) -> Tensor:
        """Return the ELBO's ``(P,)`` gradient in the parameters, at a fixed q.

        Where q is optimal, that is also the gradient as q follows them. If it is not finite at some
        far node or wild draw, it is taken under a narrower q. If that does not help, a
        ``NumericalError`` is raised.
        """
        for candidate in itertools.chain([estimate], narrower(estimate)):
            gradient = self._gradient(candidate)
            if gradient.sum().isfinite():
                return gradient
            if estimate.plan.ranks.any(has_bad_data(estimate)):
                break
        raise self._not_finite(gradient, gradient_cause(estimate))

    def _gradient(self, estimate: ElboEstimate) -> Tensor:
        """Return the ``(P,)`` gradient from one backward pass, summed over the ranks."""
        work.add_runs(_BACKWARD_PASS)
        with torch.enable_grad():
            elbo = estimate.differentiable_elbo()
            leaves = list(self.tensors.values())
            found: Sequence[Tensor] = ()
            if elbo.requires_grad:
                found = torch.autograd.grad(elbo, leaves, retain_graph=True, materialize_grads=True)
        on_this_rank = self.flat(dict(zip(self.tensors, found, strict=False)))
        return estimate.plan.ranks.sum(on_this_rank)

    def checked(self, gradient: Tensor) -> Tensor:
        """Return the gradient as it is, or raise a ``NumericalError`` if it is not finite."""
        if not gradient.sum().isfinite():
            raise self._not_finite(gradient, UNDEFINED_DERIVATIVE)
        return gradient

    def _not_finite(self, gradient: Tensor, cause: str) -> NumericalError:
        """Return an error that names the first parameter whose gradient is not finite."""
        shares = self.split(gradient)
        name = next(name for name, share in shares.items() if not share.sum().isfinite())
        return NumericalError(f"The gradient for the parameter '{name}' is not finite. {cause}")
