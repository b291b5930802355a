"""The prior of the inducing values, factored with a jitter that GPyTorch can predict with too."""

import warnings
from dataclasses import dataclass, replace

import torch
from gpytorch.utils.warnings import NumericalWarning
from torch import Tensor

from pyro_cvi.errors import NumericalError
from pyro_cvi.factors.families.triangles import cholesky
from pyro_cvi.factors.gaussian.products import lower_inverse, lower_times
from pyro_cvi.utils.numerics import Workspace

_GROWTH = 4.0
_RIDGE = 50.0  # jitters
_MOST_JITTER = 0.01  # of the kernel's variance; rounding explains no more


def same(first: Tensor, second: Tensor) -> bool:
    return (first.device, first.dtype) == (second.device, second.dtype) and first.equal(second)


@dataclass(frozen=True, eq=False)
class Frame:
    """u = mean + root · v. Its tensors are constants."""

    points: Tensor
    mean: Tensor  # (G, M)
    kernel: Tensor  # (G, M, M)
    jitter: float
    root: Tensor
    inverse_root: Tensor

    def equals(self, other: "Frame") -> bool:
        own, others = ((x.points, x.mean, x.kernel) for x in (self, other))
        return self.jitter == other.jitter and all(map(same, own, others))

    def interpolating(self, covariances: Tensor) -> Tensor:
        """L⁻¹ C: how values with these ``(G, M, R)`` covariances with u depend on v.

        Where the kernel's rounding is not far below its eigenvalues, that is smoothed. Otherwise
        the errors of successive transfers would multiply.
        """
        ridge = _RIDGE * self.jitter
        if self.kernel.dtype == torch.float64 or ridge * self.inverse_root.square().sum() < 1:
            return lower_times(self.inverse_root, covariances)
        root = torch.linalg.cholesky(with_jitter(self.kernel.to(covariances), ridge))
        inverse = lower_inverse(root)
        return self.root.mT @ (inverse.mT @ lower_times(inverse, covariances))


def with_jitter(kernel: Tensor, jitter: float) -> Tensor:
    return kernel + kernel.new_full(kernel.shape[-1:], jitter).diag()


def _factored(kernel: Tensor, jitter: float, repairs: bool) -> tuple[Tensor, float]:
    """A float32 kernel is rounded anew in each prediction, so half its jitter must be to spare."""
    real, tried = Workspace(kernel.device).real, jitter
    is_coarse = repairs and kernel.dtype != torch.float64
    while True:
        is_safe = not is_coarse or cholesky(real(with_jitter(kernel, tried / 2))) is not None
        if is_safe and (root := cholesky(real(with_jitter(kernel, tried)))) is not None:
            return root, tried
        variance = float(kernel.diagonal(0, -1, -2).max())
        tried = max(_GROWTH * tried, torch.finfo(kernel.dtype).eps * variance)
        if not repairs or not tried < _MOST_JITTER * variance:
            raise NumericalError(
                f"The kernel at the inducing points, with a jitter of {jitter:g}, is not positive "
                "definite. Look for NaN in the parameters, and for a kernel that is not valid. "
                "Otherwise standardize the inputs, or use float64."
            )


@torch.no_grad()
def frame_of(
    points: Tensor, mean: Tensor, kernel: Tensor, jitter: float, last: Frame | None, repairs: bool
) -> Frame:
    """The ``last`` frame saves a factorization, if the kernel is still the same."""
    points, mean = points.clone(), Workspace(kernel.device).real(mean).clone()
    if last and last.jitter == jitter and same(last.kernel, kernel):
        return replace(last, points=points, mean=mean)
    root, jitter = _factored(kernel, jitter, repairs)
    return Frame(points, mean, kernel.detach(), jitter, root, lower_inverse(root))


def warn_of_jitter(jitter: float, dtype: torch.dtype) -> None:
    warnings.warn(
        f"The kernel at the inducing points is too near singular in {dtype}, so the strategy's "
        f"jitter_val is now {jitter:.3g}. The state_dict does not hold it: pass that jitter_val "
        "when you build the model again, or use float64.",
        NumericalWarning,
        stacklevel=2,
    )
