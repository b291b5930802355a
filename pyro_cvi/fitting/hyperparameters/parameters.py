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

_STRIDES_PER_UNIT = 5.0
_BACKWARD_PASS = 0.3  # as a share of a run with one, for counting work


@dataclass(frozen=True)
class Parameters:
    tensors: Mapping[str, Tensor]
    space: Workspace
    strides: Mapping[str, Tensor] = field(default_factory=dict)

    @staticmethod
    def of(trace: Trace) -> "Parameters":
        # One tensor may go by two names.
        names = {id(each.leaf): name for name, each in reversed(trace.parameters.items())}
        leaves = {name: trace.parameters[name].leaf for name in sorted(names.values())}
        strides = {name: stride for name, stride in trace.strides.items() if name in leaves}
        return Parameters(leaves, trace.workspace, strides)

    def flat(self, shares: Mapping[str, Tensor], fill: float = 0.0) -> Tensor:
        each = (
            shares.get(name, self.space.real(fill).expand(x.shape))
            for name, x in self.tensors.items()
        )
        return torch.cat([self.space.real(share.detach()).reshape(-1) for share in each])

    def split(self, vector: Tensor) -> dict[str, Tensor]:
        shares = vector.split([tensor.numel() for tensor in self.tensors.values()])
        return {
            name: x.view_as(own)
            for (name, own), x in zip(self.tensors.items(), shares, strict=True)
        }

    def units(self) -> Tensor:
        """For each coordinate, a change about as large as one is to a logarithm."""
        own = {name: x.expand(self.tensors[name].shape) for name, x in self.strides.items()}
        return self.flat({name: _STRIDES_PER_UNIT * x for name, x in own.items()}, 1.0)

    def read(self) -> Tensor:
        return self.flat(self.tensors)

    @torch.no_grad()
    def write(self, vector: Tensor) -> None:
        for name, share in self.split(vector).items():
            self.tensors[name].copy_(share)

    @property
    def eps(self) -> float:
        return max(torch.finfo(tensor.dtype).eps for tensor in self.tensors.values())

    @contextlib.contextmanager
    def restored_on_failure(self) -> Iterator[None]:
        start = self.read()
        try:
            yield
        except BaseException:
            self.write(start)
            raise

    def gradient(self, estimate: ElboEstimate) -> Tensor:
        """Of the ELBO at a fixed q. Where q is optimal, that is also the gradient as q follows.

        If it is not finite at some far node or wild draw, it is taken under a narrower q.
        """
        for each in itertools.chain([estimate], narrower(estimate)):
            if (gradient := self._gradient(each)).sum().isfinite():
                return gradient
            if estimate.plan.ranks.any(has_bad_data(estimate)):
                break
        raise self._not_finite(gradient, gradient_cause(estimate))

    def _gradient(self, estimate: ElboEstimate) -> Tensor:
        work.add_runs(_BACKWARD_PASS)
        with torch.enable_grad():
            elbo, leaves = estimate.differentiable_elbo(), list(self.tensors.values())
            found: Sequence[Tensor] = ()
            if elbo.requires_grad:
                found = torch.autograd.grad(elbo, leaves, retain_graph=True, materialize_grads=True)
        own = self.flat(dict(zip(self.tensors, found, strict=False)))
        return estimate.plan.ranks.sum(own)

    def checked(self, gradient: Tensor) -> Tensor:
        if not gradient.sum().isfinite():
            raise self._not_finite(gradient, UNDEFINED_DERIVATIVE)
        return gradient

    def _not_finite(self, gradient: Tensor, cause: str) -> NumericalError:
        name = next(name for name, x in self.split(gradient).items() if not x.sum().isfinite())
        return NumericalError(f"The gradient for the parameter '{name}' is not finite. {cause}")
