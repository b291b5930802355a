"""A GPyTorch model as the holder of an induced factor."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch import variational
from torch import Tensor

from pyro_cvi.errors import ModelError
from pyro_cvi.factors.gaussian.induced import InducedGaussian
from pyro_cvi.factors.gaussian.interpolation import Interpolation, Transfer
from pyro_cvi.factors.gaussian.stacked import StackedGaussian
from pyro_cvi.guides.custom.sparse_gp_site import SparseGPSite
from pyro_cvi.guides.gpytorch.calls import strategy_arguments
from pyro_cvi.guides.gpytorch.classes import known_class
from pyro_cvi.guides.gpytorch.frames import same, warn_of_jitter
from pyro_cvi.guides.gpytorch.outputs import MULTITASK, outputs_of
from pyro_cvi.guides.gpytorch.prior import Prior, refuse_latents
from pyro_cvi.guides.gpytorch.stored import Stored
from pyro_cvi.guides.gpytorch.strides import Strides
from pyro_cvi.tracing.parameters import Parameter
from pyro_cvi.utils.ranks.base import ALONE, Ranks

_BASE_STRATEGIES = (variational.VariationalStrategy, variational.UnwhitenedVariationalStrategy)
# Two runs of one kernel may round differently. Within these tolerances, the prior has not moved.
_SAME_PRIOR_RTOL = 1e-4
_SAME_PRIOR_ATOL = 1e-5
# Only the prior at the inducing points is wanted from a repeated call, so it keeps few inputs.
_REPEATED_ROWS = 2


@dataclass(frozen=True)
class _Kept:
    """The q that was last written to a GP, with what it takes to carry it to new parameters."""

    factor: InducedGaussian
    written: list[Tensor]  # the values that the variational parameters were given
    rows: int  # of the last batch
    call: tuple[Tensor, dict[str, Any]]  # the fewest inputs, and the keywords, that give the frame


class SparseGP:
    """A GPyTorch variational GP whose q is read and written by CVI.

    ``outer`` is the model's variational strategy. ``strategy`` is the one with the inducing points,
    which is the same one unless ``outer`` is a multitask strategy.
    """

    def __init__(self, gp: Any, ranks: Ranks = ALONE) -> None:
        self.gp = gp
        self.outer = gp.variational_strategy
        self.ranks = ranks
        kind = known_class(self.outer, "variational strategy", (*_BASE_STRATEGIES, *MULTITASK))
        self.strategy = self.outer.base_variational_strategy if kind in MULTITASK else self.outer
        kind = known_class(self.strategy, "base variational strategy", _BASE_STRATEGIES)
        self.is_whitened = kind is variational.VariationalStrategy
        self.stored = Stored(self.strategy._variational_distribution)
        self.strides = Strides(self.strategy)
        self.kept: _Kept | None = None

    def at(self, call: Callable[[], Any], repairs: bool = True) -> "Marginals":
        """Return a stand-in for the distribution that ``call`` would get from the strategy.

        With ``repairs``, a jitter that is too small is increased.
        """
        return Marginals(self, *strategy_arguments(self.gp, call), repairs=repairs)

    def catch_up(self) -> None:
        """Rewrite the last q for the present parameters, unless the user has written another.

        A whitened q means another function under other parameters, so it must follow them at once.
        """
        if self.kept and self.unchanged():
            with torch.enable_grad():  # under which a kernel rounds as it will in the next step
                marginals = Marginals(self, *self.kept.call, anchors=False)
            marginals.writer(marginals.carried(self.kept.factor), self.kept.rows)()

    def unchanged(self) -> InducedGaussian | None:
        """Return the last factor in full precision, or None if the model does not hold that q."""
        if self.kept is None or not self.strategy.variational_params_initialized:
            return None
        pairs = zip(self.kept.written, self.stored.tensors, strict=True)
        return self.kept.factor if all(same(*pair) for pair in pairs) else None

    def has_moved(self, since: _Kept) -> bool:
        """Return whether the prior has changed by more than another run of its kernel would."""
        assert self.kept is not None
        old = since.factor.interpolation.frame
        new = self.kept.factor.interpolation.frame
        if old.equals(new):
            return False
        pairs = ((old.points, new.points), (old.kernel, new.kernel), (old.mean, new.mean))
        return not all(
            before.shape == after.shape
            and torch.allclose(before.to(after), after, _SAME_PRIOR_RTOL, _SAME_PRIOR_ATOL)
            for before, after in pairs
        )

    def forget_caches(self) -> None:
        """Clear what GPyTorch's modules have cached from earlier values of the parameters."""
        for module in self.gp.modules():
            if hasattr(module, "_clear_cache"):
                module._clear_cache()


class Marginals(SparseGPSite):
    """The marginals of a sparse GP at the ``(..., R, D)`` inputs ``x``, as a site that CVI updates.

    It evaluates the prior once, and holds the interpolation from the whitened inducing values v to
    the GP's outputs. ``anchors`` is as in ``Prior.blocks``, and ``repairs`` as in ``SparseGP.at``.
    """

    def __init__(
        self,
        owner: SparseGP,
        x: Tensor,
        kwargs: Mapping[str, Any],
        anchors: bool = True,
        repairs: bool = True,
    ) -> None:
        self._owner = owner
        self.rows = x.shape[-2]
        kwargs = dict(kwargs)
        tasks = kwargs.pop("task_indices", None) if owner.outer is not owner.strategy else None
        kwargs.pop("diag", None)
        refuse_latents((x, tasks, kwargs))
        if not x.shape[-2]:
            raise ModelError("The GP was given no inputs. Leave out the empty batch.")
        if not getattr(owner.strategy, "updated_strategy", True):
            with torch.no_grad():
                owner.strategy(x, **kwargs)  # which converts a checkpoint from before whitening

        # An unwhitened strategy has another jitter at its own points, so those must all be kept.
        may_be_points = not owner.is_whitened and x.shape == owner.strategy.inducing_points.shape
        least_inputs = x if may_be_points else x[..., :_REPEATED_ROWS, :]
        self._least_call = least_inputs.detach().clone(), kwargs

        last_frame = owner.kept.factor.interpolation.frame if owner.kept else None
        prior = Prior(owner.strategy, owner.is_whitened, x, kwargs, last_frame, repairs)
        self._prior = prior
        frame = prior.frame
        axes = None  # along which a mean-field q is independent
        if owner.stored.is_mean_field:
            axes = torch.ones_like(frame.mean).diag_embed() if owner.is_whitened else frame.root
        blocks = prior.blocks(self._follows, anchors and axes is None)
        latent = frame.mean.new_empty(*prior.batch_shape, x.shape[-2])
        outputs = outputs_of(owner.outer, latent, tasks)
        self._interpolation = Interpolation(
            blocks, frame.inverse_root, outputs.mixing, outputs.jitter, axes, frame, owner.ranks
        )
        self._stored_as = None if owner.is_whitened else Transfer(frame.root, frame.mean)
        self.like = owner.stored.tensors[0].new_zeros(outputs.shape)
        # GPyTorch counts the rows as an event axis, but to Pyro they are a batch axis.
        batch_rank = len(outputs.shape) - outputs.event_dim + 1
        super().__init__(
            self.like.shape[:batch_rank], self.like.shape[batch_rank:], validate_args=False
        )

    @property
    def _follows(self) -> bool:
        """Whether q is moved when the parameters change.

        A whitened mean-field q stays as it is, since the moved one would not be mean-field.
        """
        return not (self._owner.is_whitened and self._owner.stored.is_mean_field)

    @property
    def tensors(self) -> list[Tensor]:
        return self._owner.stored.tensors

    @property
    def dependencies(self) -> list[Tensor]:
        """The prior's blocks and the weights of the tasks, through which parameters enter."""
        interpolation = self._interpolation
        tensors = [block for block in interpolation.blocks if block is not None]
        if interpolation.mixing:
            tensors.append(interpolation.mixing.coef)
        return tensors

    def strides(self, parameters: Mapping[str, Parameter]) -> dict[str, Tensor]:
        return self._owner.strides(parameters)

    def _at_prior(self) -> InducedGaussian:
        """Return the q with which a new model starts: the prior, with a small offset in its mean.

        The offset has the size of GPyTorch's own, and takes q off any symmetry of the likelihood.
        """
        like = self._interpolation.frame.mean
        generator = torch.Generator().manual_seed(0)
        noise = torch.randn(like.shape, generator=generator, device="cpu", dtype=torch.float32)
        mean = self._owner.stored.distribution.mean_init_std * noise.to(like)
        prior = StackedGaussian(mean, torch.ones_like(like).diag_embed())
        return InducedGaussian(self._interpolation, prior).holding(prior)

    @torch.no_grad()
    def factor(self, follows: bool, is_batch: bool) -> InducedGaussian:
        """Return the last written q if it still serves, and otherwise the one in the parameters.

        A model whose q was never initialized starts at the prior.
        """
        owner = self._owner
        frame = self._interpolation.frame
        last = owner.unchanged()
        if last and (follows or last.interpolation.frame.equals(frame)):
            factor = self.carried(last)
            assert owner.kept is not None
            # A batch that is shorter than the last one deserves a shorter step.
            factor.share = min(1.0, self.rows / owner.kept.rows) if is_batch else 1.0
            return factor
        if not owner.strategy.variational_params_initialized:
            return self._at_prior()
        return InducedGaussian(self._interpolation, owner.stored.read(frame.mean, self._stored_as))

    @torch.no_grad()
    def carried(self, old: InducedGaussian) -> InducedGaussian:
        interpolation = self._interpolation
        old_frame = old.interpolation.frame
        if old_frame.equals(interpolation.frame) or not self._follows:
            return old.through(interpolation)
        transfer = self._prior.transfer(old_frame, anchors=interpolation.axes is None)
        return old.following(interpolation, transfer)

    def catch_up(self) -> None:
        self._owner.catch_up()

    def writer(self, factor: InducedGaussian, rows: int = 0) -> Callable[[], None]:
        """Return a call that writes the factor to the model, along with any increased jitter.

        ``rows`` is the size of the batch to remember, if that is not this one's.
        """
        owner = self._owner
        values = owner.stored.values(factor.inducing, self._stored_as)
        jitter = self._prior.raised_jitter
        increases_jitter = jitter > owner.strategy.jitter_val
        if increases_jitter:
            warn_of_jitter(jitter, self.like.dtype)

        @torch.no_grad()
        def write() -> None:
            for tensor, value in zip(self.tensors, values, strict=True):
                tensor.copy_(value)
            owner.strategy.variational_params_initialized.fill_(1)
            if increases_jitter:
                owner.strategy.jitter_val = jitter
            owner.kept = _Kept(factor, values, rows or self.rows, self._least_call)
            owner.forget_caches()

        return write
