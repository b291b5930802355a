"""The user's mean and kernel at the inducing points and the inputs, as a strategy takes them."""

from collections.abc import Mapping
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm

from pyro_cvi.errors import UnsupportedError
from pyro_cvi.factors.gaussian.interpolation import KernelBlocks, Transfer
from pyro_cvi.factors.gaussian.products import lower_times
from pyro_cvi.factors.gaussian.stacked import times
from pyro_cvi.guides.gpytorch.frames import Frame, frame_of, with_jitter
from pyro_cvi.tracing.graph import leaves
from pyro_cvi.tracing.randomness import has_drawn, random_state
from pyro_cvi.tracing.symbolic import traced

# What an unwhitened strategy adds in place of its own jitter, if the inputs are its points.
_JITTER_AT_THE_POINTS = 1e-3


def refuse_latents(values: Any) -> None:
    """Raise if any tensor among the nested ``values`` depends on a latent.

    A GP's marginals must be constants to every other factor of q.
    """
    for value in leaves(values):
        if traced(value):
            name = min(value.node.latents)
            raise UnsupportedError("is what a GP's inputs or kernel depend on", name)


class Prior:
    """The prior of G latent functions at a strategy's M inducing points and at R inputs ``x``.

    It calls the model's ``forward`` as the strategy would, and adds the same jitter. ``frame`` is
    the factored prior at the points, and ``last`` and ``repairs`` are as in ``frame_of``.
    ``raised_jitter`` is the frame's jitter if that had to be increased, and otherwise zero.
    """

    def __init__(
        self,
        strategy: Any,
        is_whitened: bool,
        x: Tensor,
        kwargs: Mapping[str, Any],
        last: Frame | None,
        repairs: bool,
    ) -> None:
        self._strategy = strategy
        self._kwargs = kwargs if is_whitened else {}  # an unwhitened strategy passes none on
        self.batch_shape = tuple(strategy._variational_distribution.batch_shape)
        points = strategy.inducing_points
        random_state_before = random_state()
        if points.shape[:-2] != x.shape[:-2]:
            x, points = strategy._expand_inputs(x, points)
        self._points = points
        count = points.shape[-2]

        is_at_points = not is_whitened and torch.equal(x, points)
        mean, covariance = self._forward(points if is_at_points else torch.cat([points, x], -2))
        kernel = self._stacked(covariance[..., :count, :count].to_dense(), 2)
        self._own_mean = mean[:, :count]
        refuse_latents((kernel, mean))
        jitter = _JITTER_AT_THE_POINTS if is_at_points else strategy.jitter_val
        self.frame = frame_of(points, self._own_mean, kernel, jitter, last, repairs)
        self.raised_jitter = self.frame.jitter if self.frame.jitter > jitter else 0.0

        square = with_jitter(kernel, self.frame.jitter)
        if is_at_points:
            self._blocks = KernelBlocks(mean, square.diagonal(0, -1, -2), square, square)
        else:
            cross = self._stacked(covariance[..., :count, count:].to_dense(), 2)
            variance = self._stacked(covariance[..., count:, count:].diagonal(dim1=-1, dim2=-2), 1)
            if is_whitened:
                variance = variance + self.frame.jitter
            self._blocks = KernelBlocks(mean[:, count:], variance, cross, square)

        normalizes = (
            isinstance(module, _BatchNorm) and module.training
            for module in strategy.model.modules()
        )
        adds_losses = any(True for _ in strategy.model.added_loss_terms())
        # Whether forward may be called again, and then sees the same points as the same.
        self._is_repeatable = not (has_drawn(random_state_before) or any(normalizes) or adds_losses)

    def _stacked(self, tensor: Tensor, rank: int) -> Tensor:
        """Broadcast all but the last ``rank`` axes to the batch, and flatten them to size G."""
        trailing = tensor.shape[tensor.dim() - rank :]
        return tensor.expand(*self.batch_shape, *trailing).reshape(-1, *trailing)

    def _forward(self, inputs: Tensor) -> tuple[Tensor, Any]:
        """Return the model's ``(G, N)`` mean at N inputs, and its unstacked lazy covariance."""
        prior = self._strategy.model.forward(inputs, **self._kwargs)
        if isinstance(prior, MultitaskMultivariateNormal):
            raise UnsupportedError(
                "The GP's forward returns a MultitaskMultivariateNormal. Return a batch of "
                "MultivariateNormals, and use a multitask variational strategy."
            )
        shape = tuple(prior.batch_shape)
        pairs = zip(reversed(shape), reversed(self.batch_shape), strict=False)
        if len(shape) > len(self.batch_shape) or any(size not in (1, held) for size, held in pairs):
            raise UnsupportedError(
                f"The GP has the batch shape {shape} here, but its variational distribution has "
                f"{self.batch_shape}. Give the variational distribution batch_shape={shape}."
            )
        return self._stacked(prior.mean, 1), prior.lazy_covariance_matrix

    def _at(self, others: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ``(G, M)`` mean at M other points, and the ``(G, M, M)`` kernel with them.

        The kernel's rows are the strategy's own points, and its columns are the others.
        """
        count = others.shape[-2]
        mean, covariance = self._forward(torch.cat([self._points, others], -2))
        return mean[:, count:], self._stacked(covariance[..., :count, count:].to_dense(), 2)

    def blocks(self, follows: bool, anchors: bool) -> KernelBlocks:
        """Return the prior's blocks, with the anchors that say how q moves with the parameters.

        If q ``follows`` the parameters, its sites are held fixed as they change. With ``anchors``,
        the sites also stay put when the inducing points move, which takes a second ``forward``.
        """
        if not follows:
            return self._blocks
        if (
            anchors
            and self._is_repeatable
            and self._blocks.requires_grad
            and self._points.requires_grad
        ):
            mean, cross = self._at(self.frame.points)
            return self._blocks._replace(anchor_mean=mean, anchor_cross=cross)
        return self._blocks._replace(anchor_mean=self._own_mean)

    @torch.no_grad()
    def transfer(self, old: Frame, anchors: bool) -> Transfer:
        """Return the map v_old = T v + c, from this frame's whitened values to the ``old`` frame's.

        The function's values are u = mean + root · v in both frames. With ``anchors``, its values
        at old points that have since moved are interpolated. Otherwise u moves with the points.
        """
        # The function at the old points is mean + rows · v.
        rows = self.frame.root
        mean = self.frame.mean
        points = self.frame.points
        has_moved = old.points.shape == points.shape and not torch.equal(old.points, points)
        if anchors and self._is_repeatable and has_moved:
            mean, cross = (tensor.to(rows) for tensor in self._at(old.points))
            rows = rows + self.frame.interpolating(cross - self.frame.kernel.to(cross)).mT
        return Transfer(
            lower_times(old.inverse_root, rows), times(old.inverse_root, mean - old.mean)
        )
