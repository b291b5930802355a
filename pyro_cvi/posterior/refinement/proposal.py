"""A proposal for a few coordinates θ, which can be skewed and long-tailed as a log scale is.

It is a Gaussian whose coordinates are each bent by a sinh-arcsinh map (Jones and Pewsey 2009):

    θ = centre + width · sinh(power · (asinh(y) + skew)),    whitener · y ~ N(0, I)
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_cvi.posterior.diagnostics.importance import effective_count
from pyro_cvi.utils import work

_LEAST_LOG_POWER, _MOST_LOG_POWER, _MOST_SKEW = -0.7, 0.9, 2.0
_FIT_STEPS, _HALVINGS = 12, 8
_SMALL_GAIN = 1e-3  # nats of KL divergence, at which a fit ends
# A change of one unit in a parameter costs this many nats, divided by the effective points.
_STIFFNESS = 0.3
_CALLS_PER_STEP = 150


def tempered(log_weights: Tensor, least_count: float) -> Tensor:
    """Return the log weights times the greatest power up to one that leaves so many effective."""
    powers = torch.logspace(0, -6, 61, dtype=log_weights.dtype, device=log_weights.device)
    counts = 1 / (powers[:, None] * log_weights).softmax(-1).square().sum(-1)
    too_few = int((counts < least_count).sum())
    return powers[min(too_few, len(powers) - 1)] * log_weights


def _unbent(points: Tensor, bends: Tensor) -> tuple[Tensor, Tensor]:
    """Return y and log |dy / dθ| for ``(S, d)`` points, given ``(..., 4, d)`` bends."""
    centre, log_width, skew, log_power = bends.unbind(-2)
    standard = (points - centre) / log_width.exp()
    angle = standard.asinh() / log_power.exp() - skew
    log_slopes = angle.cosh().log() - standard.square().log1p() / 2 - log_width - log_power
    return angle.sinh(), log_slopes.sum(-1)


@dataclass(frozen=True)
class Proposal:
    """The distribution above, on d coordinates."""

    bends: Tensor  # (4, d): the centre, the log width, the skew and the log power
    whitener: Tensor  # (d, d), lower triangular

    @staticmethod
    def gaussian(mean: Tensor, root: Tensor) -> "Proposal":
        """Return the Gaussian with this mean, and this lower root of its covariance."""
        sd = root.norm(dim=-1)
        zeros = torch.zeros_like(mean)
        whitener = torch.linalg.solve_triangular(root, sd.diag(), upper=False)
        return Proposal(torch.stack([mean, sd.log(), zeros, zeros]), whitener)

    def narrowed(self, times: float) -> "Proposal":
        return Proposal(self.bends, self.whitener * times)

    def points(self, normals: Tensor) -> Tensor:
        """Map ``(S, d)`` standard normal values to points."""
        centre, log_width, skew, log_power = self.bends
        y = torch.linalg.solve_triangular(self.whitener, normals.mT, upper=False).mT
        return centre + log_width.exp() * (log_power.exp() * (y.asinh() + skew)).sinh()

    def log_prob_and_normals(self, points: Tensor, bends: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ``(S,)`` log-densities under these bends, and the ``(S, d)`` normal values."""
        y, log_slopes = _unbent(points, bends)
        normals = y @ self.whitener.mT
        constant = self.whitener.diagonal().log().sum() - y.shape[-1] * math.log(2 * math.pi) / 2
        return log_slopes - normals.square().sum(-1) / 2 + constant, normals

    def log_prob(self, points: Tensor) -> Tensor:
        return self.log_prob_and_normals(points, self.bends)[0].nan_to_num(
            -torch.inf, -torch.inf, -torch.inf
        )

    def _units(self) -> Tensor:
        """Return the ``(4, d)`` units in which the bends are changed."""
        return torch.cat([self.bends[1:2].exp(), torch.ones_like(self.bends[1:])])

    def _scores(self, points: Tensor) -> Tensor:
        """Return the ``(S, P)`` gradients of the log-densities in the changes of ``_changed``."""
        with torch.enable_grad():
            bends = self.bends.expand(len(points), -1, -1).clone().requires_grad_()
            log_probs, normals = self.log_prob_and_normals(points, bends)
            (in_bends,) = torch.autograd.grad(log_probs.sum(), bends)
        rows, columns = torch.tril_indices(*self.whitener.shape, device=points.device)
        in_whitener = -normals.detach()[:, rows] * normals.detach()[:, columns]
        scores = torch.cat([(in_bends * self._units()).flatten(1), in_whitener], -1)
        return scores.nan_to_num(0.0, 0.0, 0.0)

    def _changed(self, change: Tensor) -> "Proposal":
        """Return the proposal after a ``(P,)`` change in its bends and in its whitened space."""
        count = self.bends.numel()
        centre, log_width, skew, log_power = self.bends + self._units() * change[:count].view(4, -1)
        skew = skew.clamp(-_MOST_SKEW, _MOST_SKEW)
        log_power = log_power.clamp(_LEAST_LOG_POWER, _MOST_LOG_POWER)
        rows, columns = torch.tril_indices(*self.whitener.shape, device=change.device)
        shear = torch.zeros_like(self.whitener).index_put_((rows, columns), change[count:])
        whitener = (shear.tril(-1) + shear.diagonal().exp().diag()) @ self.whitener
        return Proposal(torch.stack([centre, log_width, skew, log_power]), whitener)

    def fitted(self, points: Tensor, log_weights: Tensor, log_source: Tensor) -> "Proposal":
        """Return the proposal that is nearest to a target, by Gauss-Newton steps from this one.

        The ``(S, d)`` points came from a density with the values ``log_source``, and have these
        importance weights. The fit makes the proposal's own weights on them match those. So if the
        family holds the target, few points find it exactly, which matching moments would not.
        """
        wanted = log_weights.softmax(0)
        stiffness = _STIFFNESS / effective_count(log_weights)

        def shares_and_loss(proposal: Proposal, moved: Tensor) -> tuple[Tensor, float]:
            logs = (proposal.log_prob(points) - log_source).log_softmax(0)
            misfit = -torch.where(wanted > 0, wanted * logs, 0.0).sum()
            return logs.exp(), float(misfit + stiffness * moved.square().sum() / 2)

        proposal = self
        moved = points.new_zeros(())  # the sum of the changes so far
        shares, loss = shares_and_loss(proposal, moved)
        for _ in range(_FIT_STEPS):
            scores = proposal._scores(points)
            work.add(_CALLS_PER_STEP, 10 * scores.numel(), scores.numel() * scores.shape[1])
            blend = (wanted + shares) / 2
            scores = scores - blend @ scores
            curvature = scores.mT @ (blend[:, None] * scores)
            curvature.diagonal().add_(stiffness)
            change, _ = torch.linalg.solve_ex(
                curvature, (wanted - shares) @ scores - stiffness * moved
            )
            for _ in range(_HALVINGS):
                trial = proposal._changed(change)
                trial_shares, trial_loss = shares_and_loss(trial, moved + change)
                if trial_loss < loss:
                    break
                change = change / 2
            else:
                break
            gain = loss - trial_loss
            proposal, moved, shares, loss = trial, moved + change, trial_shares, trial_loss
            if gain < _SMALL_GAIN:
                break
        return proposal


@dataclass(frozen=True)
class Stretched:
    """A proposal with longer tails: each of its standard normals z becomes sinh(δ z) / δ."""

    proposal: Proposal
    stretch: float  # δ

    def points(self, normals: Tensor) -> Tensor:
        return self.proposal.points((self.stretch * normals).sinh() / self.stretch)

    def log_prob(self, points: Tensor) -> Tensor:
        unstretched, far = self.proposal.log_prob_and_normals(points, self.proposal.bends)
        near = (self.stretch * far).asinh() / self.stretch
        changes = (far.square() - near.square() - (self.stretch * far).square().log1p()) / 2
        return (unstretched + changes.sum(-1)).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
