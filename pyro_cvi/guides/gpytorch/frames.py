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

# The factor on the jitter after each failed factorization. It is small, so that the jitter does not
# end far above what is needed.
_JITTER_GROWTH = 4.0
# The ridge that smooths an interpolation, in jitters. It must be far above the kernel's rounding.
_RIDGE_IN_JITTERS = 50.0
# The greatest jitter, as a share of the kernel's variance. Rounding cannot explain a need for more.
_MAX_RELATIVE_JITTER = 0.01


def same(first: Tensor, second: Tensor) -> bool:
    """Return whether two tensors are equal in device, type, shape and value."""
    return (first.device, first.dtype) == (second.device, second.dtype) and first.equal(second)


@dataclass(frozen=True, eq=False)
class Frame:
    """The prior of the inducing values of G functions at M points, as u = mean + root · v.

    The whitened values v are standard normal under the prior. All the tensors are constants.
    """

    points: Tensor  # (..., M, D)
    mean: Tensor  # (G, M)
    kernel: Tensor  # (G, M, M), K in the model's type, without the jitter
    jitter: float
    root: Tensor  # (G, M, M), the lower triangular L for which L Lᵀ = K + jitter · I
    inverse_root: Tensor  # (G, M, M)

    def equals(self, other: "Frame") -> bool:
        """Return whether the two frames are of exactly the same prior at the same points."""
        return (
            self.jitter == other.jitter
            and same(self.points, other.points)
            and same(self.mean, other.mean)
            and same(self.kernel, other.kernel)
        )

    def interpolating(self, covariances: Tensor) -> Tensor:
        """Return L⁻¹ C, the weights on v of values whose ``(G, M, R)`` covariances with u are C.

        Where the kernel's rounding is not far below its eigenvalues, the result is smoothed to
        Lᵀ (K + ridge · I)⁻¹ C. Otherwise the errors of successive transfers would multiply.
        """
        ridge = _RIDGE_IN_JITTERS * self.jitter
        if self.kernel.dtype == torch.float64 or ridge * self.inverse_root.square().sum() < 1:
            return lower_times(self.inverse_root, covariances)
        root = torch.linalg.cholesky(with_jitter(self.kernel.to(covariances), ridge))
        inverse = lower_inverse(root)
        return self.root.mT @ (inverse.mT @ lower_times(inverse, covariances))


def with_jitter(kernel: Tensor, jitter: float) -> Tensor:
    """Return K + jitter · I for ``(..., M, M)`` kernels K, in their own type."""
    return kernel + kernel.new_full(kernel.shape[-1:], jitter).diag()


def _factored(kernel: Tensor, jitter: float, repairs: bool) -> tuple[Tensor, float]:
    """Return the Cholesky factor of the jittered kernel, and the jitter that it took.

    With ``repairs``, the jitter grows until it suffices. A float32 kernel is rounded anew in each
    prediction, so it must then have half its jitter to spare.
    """
    real = Workspace(kernel.device).real
    needs_margin = repairs and kernel.dtype != torch.float64
    tried = jitter
    while True:
        if not needs_margin or cholesky(real(with_jitter(kernel, tried / 2))) is not None:
            root = cholesky(real(with_jitter(kernel, tried)))
            if root is not None:
                return root, tried
        variance = float(kernel.diagonal(0, -1, -2).max())
        tried = max(_JITTER_GROWTH * tried, torch.finfo(kernel.dtype).eps * variance)
        if not repairs or not tried < _MAX_RELATIVE_JITTER * variance:
            raise NumericalError(
                f"The kernel at the inducing points, with a jitter of {jitter:g}, is not positive "
                "definite. Look for NaN in the parameters, and for a kernel that is not valid. "
                "Otherwise standardize the inputs, or use float64."
            )


@torch.no_grad()
def frame_of(
    points: Tensor, mean: Tensor, kernel: Tensor, jitter: float, last: Frame | None, repairs: bool
) -> Frame:
    """Return the frame for a ``(G, M)`` prior mean and a ``(G, M, M)`` kernel at the points.

    The factors of the ``last`` frame are reused if the kernel and the jitter are still the same.
    With ``repairs``, a jitter that is too small is increased, and without, it is an error.
    """
    points = points.clone()
    mean = Workspace(kernel.device).real(mean).clone()
    if last and last.jitter == jitter and same(last.kernel, kernel):
        return replace(last, points=points, mean=mean)
    root, jitter = _factored(kernel, jitter, repairs)
    return Frame(points, mean, kernel.detach(), jitter, root, lower_inverse(root))


def warn_of_jitter(jitter: float, dtype: torch.dtype) -> None:
    """Warn that the strategy's jitter has been increased, which its state dict will not record."""
    warnings.warn(
        f"The kernel at the inducing points is too near singular in {dtype}, so the strategy's "
        f"jitter_val is now {jitter:.3g}. The state_dict does not hold it: pass that jitter_val "
        "when you build the model again, or use float64.",
        NumericalWarning,
        stacklevel=2,
    )
