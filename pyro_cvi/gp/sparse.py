"""A GPyTorch model as the holder of an induced factor."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch import variational
from torch import Tensor

from pyro_cvi.adoption.held import Held
from pyro_cvi.errors import ModelError, UnsupportedError
from pyro_cvi.gaussian.induced import InducedGaussian
from pyro_cvi.gaussian.interpolation import Interpolation, Transfer
from pyro_cvi.gaussian.stacked import StackedGaussian
from pyro_cvi.gp.classes import known_class
from pyro_cvi.gp.outputs import MULTITASK, outputs_of
from pyro_cvi.gp.prior import Prior, refuse_latents
from pyro_cvi.gp.stored import Stored
from pyro_cvi.gp.strides import strides
from pyro_cvi.tracing.parameters import Parameter

_PLAIN = (variational.VariationalStrategy, variational.UnwhitenedVariationalStrategy)


@dataclass(frozen=True)
class _Kept:
    factor: InducedGaussian
    written: list[Tensor]


class _StandIn:
    """Takes the strategy's place, to learn what the user's modules would call it with."""

    def __init__(self, strategy: Any) -> None:
        self.strategy = strategy
        self.calls: list[tuple[Any, dict[str, Any]]] = []

    def __call__(self, x: Any, prior: bool = False, **kwargs: Any) -> Any:
        if prior:
            return self.strategy(x, prior=True, **kwargs)
        self.calls.append((x, kwargs))
        return _Output()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.strategy, name)


class _Output:
    def __getattr__(self, name: str) -> Any:
        raise _altered()


def _altered() -> UnsupportedError:
    return UnsupportedError(
        "The model must call its variational strategy once, and return that distribution as it is. "
        "Move what it does to the distribution into the likelihood."
    )


class SparseGP:
    def __init__(self, gp: Any) -> None:
        self.gp, self.outer = gp, gp.variational_strategy
        kind = known_class(self.outer, "variational strategy", (*_PLAIN, *MULTITASK))
        self.strategy = self.outer.base_variational_strategy if kind in MULTITASK else self.outer
        kind = known_class(self.strategy, "base variational strategy", _PLAIN)
        self.is_whitened = kind is variational.VariationalStrategy
        self.stored = Stored(self.strategy._variational_distribution)
        self.kept: _Kept | None = None

    def at(self, call: Callable[[], Any]) -> "Marginals":
        """What ``call`` would have returned from the strategy."""
        stand_in = vars(self.gp)["variational_strategy"] = _StandIn(self.outer)
        try:
            output = call()
        except TypeError:
            if not stand_in.calls:
                raise
            raise _altered() from None
        finally:
            del vars(self.gp)["variational_strategy"]
        if not isinstance(output, _Output) or len(stand_in.calls) != 1:
            raise _altered()
        return Marginals(self, *stand_in.calls[0])

    def unchanged(self) -> InducedGaussian | None:
        """The last factor, in full precision, unless the user has since written another q."""
        if self.kept is None or not self.strategy.variational_params_initialized:
            return None
        pairs = zip(self.kept.written, self.stored.tensors, strict=True)
        same = all(x.device == y.device and torch.equal(x, y) for x, y in pairs)
        return self.kept.factor if same else None

    def forget_caches(self) -> None:
        for module in self.gp.modules():
            getattr(module, "_clear_cache", lambda: None)()


class Marginals(Held):
    def __init__(self, owner: SparseGP, x: Tensor, kwargs: Mapping[str, Any]) -> None:
        self._owner, kwargs = owner, dict(kwargs)
        tasks = kwargs.pop("task_indices", None) if owner.outer is not owner.strategy else None
        kwargs.pop("diag", None)
        refuse_latents((x, tasks, kwargs))
        if not x.shape[-2]:
            raise ModelError("The GP was given no inputs. Leave out the empty batch.")
        if not getattr(owner.strategy, "updated_strategy", True):
            with torch.no_grad():
                owner.strategy(x, **kwargs)  # which converts a checkpoint from before whitening
        last = owner.kept.factor.interpolation.frame if owner.kept else None
        self._prior = prior = Prior(owner.strategy, owner.is_whitened, x, kwargs, last)
        frame, axes = prior.frame, None
        if owner.stored.is_mean_field:
            axes = torch.ones_like(frame.mean).diag_embed() if owner.is_whitened else frame.root
        blocks = prior.blocks(self._follows, anchors=axes is None)
        latent = frame.mean.new_empty(*prior.batch_shape, x.shape[-2])
        outputs = outputs_of(owner.outer, latent, tasks)
        self._interpolation = Interpolation(
            blocks, frame.inverse_root, outputs.mixing, outputs.jitter, axes, frame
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
        return strides(self._owner.strategy, parameters)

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
            rows, before = (each.offset.shape[-1] for each in (own, last.interpolation))
            factor.share = min(1.0, rows / before) if is_batch else 1.0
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

    def writer(self, factor: InducedGaussian) -> Callable[[], None]:
        owner = self._owner
        values = owner.stored.values(factor.inducing, self._stored_as)

        @torch.no_grad()
        def write() -> None:
            for tensor, value in zip(self.tensors, values, strict=True):
                tensor.copy_(value)
            owner.strategy.variational_params_initialized.fill_(1)
            owner.kept = _Kept(factor, values)
            owner.forget_caches()

        return write
