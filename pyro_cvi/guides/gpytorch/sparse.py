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

_PLAIN = (variational.VariationalStrategy, variational.UnwhitenedVariationalStrategy)


@dataclass(frozen=True)
class _Kept:
    factor: InducedGaussian
    written: list[Tensor]
    rows: int  # of the last batch
    call: tuple[Tensor, dict[str, Any]]  # the least that gives the frame again


class SparseGP:
    def __init__(self, gp: Any, ranks: Ranks = ALONE) -> None:
        self.gp, self.outer, self.ranks = gp, gp.variational_strategy, ranks
        kind = known_class(self.outer, "variational strategy", (*_PLAIN, *MULTITASK))
        self.strategy = self.outer.base_variational_strategy if kind in MULTITASK else self.outer
        kind = known_class(self.strategy, "base variational strategy", _PLAIN)
        self.is_whitened = kind is variational.VariationalStrategy
        self.stored = Stored(self.strategy._variational_distribution)
        self.strides = Strides(self.strategy)
        self.kept: _Kept | None = None

    def at(self, call: Callable[[], Any], repairs: bool = True) -> "Marginals":
        """What ``call`` would have returned from the strategy.

        With ``repairs``, a jitter that is too small is raised.
        """
        return Marginals(self, *strategy_arguments(self.gp, call), repairs=repairs)

    def catch_up(self) -> None:
        """A whitened q means another function under other parameters, so it must follow at once."""
        if self.kept and self.unchanged():
            with torch.enable_grad():  # under which a kernel rounds as it will in the next step
                marginals = Marginals(self, *self.kept.call, anchors=False)
            marginals.writer(marginals.carried(self.kept.factor), self.kept.rows)()

    def unchanged(self) -> InducedGaussian | None:
        """The last factor, in full precision, unless the user has since written another q."""
        if self.kept is None or not self.strategy.variational_params_initialized:
            return None
        pairs = zip(self.kept.written, self.stored.tensors, strict=True)
        return self.kept.factor if all(same(*pair) for pair in pairs) else None

    def has_moved(self, since: _Kept) -> bool:
        """Whether the prior has changed by more than another run of the same kernel would."""
        assert self.kept is not None
        old, new = (each.factor.interpolation.frame for each in (since, self.kept))
        if old.equals(new):
            return False
        pairs = ((old.points, new.points), (old.kernel, new.kernel), (old.mean, new.mean))
        return not all(
            x.shape == y.shape and torch.allclose(x.to(y), y, 1e-4, 1e-5) for x, y in pairs
        )

    def forget_caches(self) -> None:
        for module in self.gp.modules():
            getattr(module, "_clear_cache", lambda: None)()


class Marginals(SparseGPSite):
    def __init__(
        self,
        owner: SparseGP,
        x: Tensor,
        kwargs: Mapping[str, Any],
        anchors: bool = True,
        repairs: bool = True,
    ) -> None:
        self._owner, self.rows, kwargs = owner, x.shape[-2], dict(kwargs)
        tasks = kwargs.pop("task_indices", None) if owner.outer is not owner.strategy else None
        kwargs.pop("diag", None)
        refuse_latents((x, tasks, kwargs))
        if not x.shape[-2]:
            raise ModelError("The GP was given no inputs. Leave out the empty batch.")
        if not getattr(owner.strategy, "updated_strategy", True):
            with torch.no_grad():
                owner.strategy(x, **kwargs)  # which converts a checkpoint from before whitening
        last = owner.kept.factor.interpolation.frame if owner.kept else None
        may_be_points = not owner.is_whitened and x.shape == owner.strategy.inducing_points.shape
        self._least_call = (x if may_be_points else x[..., :2, :]).detach().clone(), kwargs
        self._prior = prior = Prior(owner.strategy, owner.is_whitened, x, kwargs, last, repairs)
        frame, axes = prior.frame, None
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
        rank = len(outputs.shape) - outputs.event_dim + 1
        super().__init__(self.like.shape[:rank], self.like.shape[rank:], validate_args=False)

    @property
    def _follows(self) -> bool:
        """A whitened mean-field q stays as it is, since no other would be mean-field."""
        return not (self._owner.is_whitened and self._owner.stored.is_mean_field)

    @property
    def tensors(self) -> list[Tensor]:
        return self._owner.stored.tensors

    @property
    def dependencies(self) -> list[Tensor]:
        own = self._interpolation
        return [x for x in (*own.blocks, own.mixing.coef if own.mixing else None) if x is not None]

    def strides(self, parameters: Mapping[str, Parameter]) -> dict[str, Tensor]:
        return self._owner.strides(parameters)

    def _at_prior(self) -> InducedGaussian:
        """With GPyTorch's own small offset, which takes q off any symmetry of the likelihood."""
        like = self._interpolation.frame.mean
        generator = torch.Generator().manual_seed(0)
        noise = torch.randn(like.shape, generator=generator, device="cpu", dtype=torch.float32)
        mean = self._owner.stored.distribution.mean_init_std * noise.to(like)
        prior = StackedGaussian(mean, torch.ones_like(like).diag_embed())
        return InducedGaussian(self._interpolation, prior).holding(prior)

    @torch.no_grad()
    def factor(self, follows: bool, is_batch: bool) -> InducedGaussian:
        owner, own = self._owner, self._interpolation
        if (last := owner.unchanged()) and (follows or last.interpolation.frame.equals(own.frame)):
            factor = self.carried(last)
            assert owner.kept is not None
            factor.share = min(1.0, self.rows / owner.kept.rows) if is_batch else 1.0
            return factor
        if not owner.strategy.variational_params_initialized:
            return self._at_prior()
        return InducedGaussian(own, owner.stored.read(own.frame.mean, self._stored_as))

    @torch.no_grad()
    def carried(self, old: InducedGaussian) -> InducedGaussian:
        own, frame = self._interpolation, old.interpolation.frame
        if frame.equals(own.frame) or not self._follows:
            return old.through(own)
        return old.following(own, self._prior.transfer(frame, anchors=own.axes is None))

    def catch_up(self) -> None:
        self._owner.catch_up()

    def writer(self, factor: InducedGaussian, rows: int = 0) -> Callable[[], None]:
        owner, jitter = self._owner, self._prior.raised_jitter
        values = owner.stored.values(factor.inducing, self._stored_as)
        if raises := jitter > owner.strategy.jitter_val:
            warn_of_jitter(jitter, self.like.dtype)

        @torch.no_grad()
        def write() -> None:
            for tensor, value in zip(self.tensors, values, strict=True):
                tensor.copy_(value)
            owner.strategy.variational_params_initialized.fill_(1)
            if raises:
                owner.strategy.jitter_val = jitter
            owner.kept = _Kept(factor, values, rows or self.rows, self._least_call)
            owner.forget_caches()

        return write
