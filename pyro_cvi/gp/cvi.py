"""CVI for a GPyTorch script."""

import contextlib
import copy
import warnings
import weakref
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from gpytorch.mlls import VariationalELBO
from torch import Tensor, nn

from pyro_cvi import arguments
from pyro_cvi.data_errors import with_assertion_context
from pyro_cvi.errors import OptionError
from pyro_cvi.fitting.encoding import encoded
from pyro_cvi.fitting.loop import FitResult, fit, warn_of_doubts
from pyro_cvi.fitting.updates.state import StepSize
from pyro_cvi.guides.checkpoints.format import FORMAT, progress_in, reading
from pyro_cvi.guides.drivers.gpytorch import GPyTorchDriver, LoaderBatches
from pyro_cvi.guides.gpytorch.adapter import TARGETS, GPyTorchAdapter, ModelCall, objective_of
from pyro_cvi.guides.gpytorch.classes import known_class
from pyro_cvi.guides.gpytorch.sparse import SparseGP
from pyro_cvi.posterior.report import Report, SiteReport, explain
from pyro_cvi.tracing.program import Program
from pyro_cvi.utils.precision import full_precision
from pyro_cvi.utils.progress import progress_bar

Keywords = Mapping[str, Any] | None

_UNWATCHED = (
    "The GP's parameters are changing, but CVI was given no optimizer, so the model's q lags one "
    "step behind them and may predict badly. Use CVI(mll, optimizer)."
)


@full_precision
def _catch_up(gp: "weakref.ref[SparseGP]", *_: Any) -> None:
    """Let q follow the parameters after an optimizer's step, if the GP still exists."""
    if owner := gp():
        owner.catch_up()


@contextlib.contextmanager
def _training(*modules: nn.Module) -> Iterator[None]:
    """Put the modules in training mode for the length of the context.

    In eval mode, GPyTorch would cache results that depend on the parameters.
    """
    in_eval_mode = [module for module in modules if not module.training]
    try:
        for module in in_eval_mode:
            module.train()
        yield
    finally:
        for module in in_eval_mode:
            module.eval()


class CVI:
    """Updates the variational distribution of a GPyTorch model, with no learning rate.

    Every loss is on the scale of ``-mll(model(x), y).sum()``: the negative ELBO over ``num_data``.
    Keyword arguments of the methods go to the model, and ``likelihood_kwargs`` to the likelihood.

    :param mll: The script's :class:`gpytorch.mlls.VariationalELBO`.
    :param optimizers: The script's optimizers of all other parameters. After each of their steps, q
        follows the parameters.
    :param model: The module to call on the inputs, if that is not ``mll.model`` itself but a
        module around it, as in deep kernel learning. It must return the GP's distribution as it is.
    :param step_size: β in (0, 1], or a function of the step number (from 0); ``None`` adapts it.
    :param max_steps: The most steps that one ``fit`` takes.
    :param tol: When ``fit`` stops, as for :class:`pyro_cvi.CVI`.
    :param progress: Whether ``fit`` shows a progress bar; ``None`` shows it on a terminal or in
        a notebook.
    :param sharded: Whether each ``torch.distributed`` rank passes its own rows. ``num_data`` then
        counts those of all ranks, and so does every loss and gradient.
    :param process_group: Those ranks; by default, all.
    """

    def __init__(
        self,
        mll: VariationalELBO,
        *optimizers: torch.optim.Optimizer,
        model: nn.Module | None = None,
        step_size: StepSize = None,
        max_steps: int | None = None,
        tol: float = 1e-3,
        progress: bool | None = None,
        sharded: bool = False,
        process_group: Any = None,
    ) -> None:
        known_class(mll, "objective", [VariationalELBO])
        settings = arguments.checked_settings(step_size, tol, max_steps)
        self._ranks = arguments.checked_ranks(sharded, process_group, "sharded=True")
        self.mll = mll
        self.model = mll.model if model is None else model
        self._progress = False if self._ranks.own else progress  # only rank 0 shows a bar
        self._adapter = GPyTorchAdapter(mll, self.model, self._ranks)
        self._driver = GPyTorchDriver(self._adapter, settings)
        for optimizer in optimizers:
            if not isinstance(optimizer, torch.optim.Optimizer):
                raise OptionError(f"An optimizer must be from torch.optim, but is {optimizer!r}.")
        self._watch(optimizers)

    def _watch(self, optimizers: tuple[torch.optim.Optimizer, ...]) -> None:
        """Make q follow the parameters after each step of the optimizers, while this CVI lives."""
        for optimizer in optimizers:
            hook = optimizer.register_step_post_hook(
                partial(_catch_up, weakref.ref(self._adapter.gp))
            )
            weakref.finalize(self, hook.remove)
        self._optimizers = optimizers
        self._is_watching = bool(optimizers)

    @full_precision
    @torch.inference_mode(False)
    def step(
        self, x: Tensor, y: Tensor, *, likelihood_kwargs: Keywords = None, **kwargs: Any
    ) -> Tensor:
        """Update q on one batch, and return the loss before the update.

        Its ``backward`` gives all other parameters their gradients, for the user's optimizer.
        """
        program = self._program(ModelCall(self.model, likelihood_kwargs or {}), (x, y), kwargs)
        last = self._adapter.gp.kept if self._adapter.gp.unchanged() else None
        with self._guarded():
            loss = self._driver.step(program) / self.mll.num_data
        if last and not self._is_watching and self._adapter.gp.has_moved(last):
            self._is_watching = True  # so that the warning is given only once
            warnings.warn(_UNWATCHED, stacklevel=3)
        return loss

    @torch.inference_mode(False)
    def fit(
        self,
        x: Tensor | Iterable[Any],
        y: Tensor | None = None,
        *,
        likelihood_kwargs: Keywords = None,
        **kwargs: Any,
    ) -> FitResult:
        """Learn q and every parameter that requires a gradient, until convergence.

        Takes inputs and targets, or else a loader of ``(inputs, targets)`` batches, which are moved
        to the model's device.
        """
        if y is None and isinstance(x, Tensor):
            raise OptionError("fit was given inputs but no targets. Call fit(x, y) or fit(loader).")
        call = ModelCall(self.model, likelihood_kwargs or {}, learns=True, has_loader=y is None)
        program = self._program(call, (x, y), kwargs)
        num_data = self.mll.num_data
        engine = self._driver.engine
        device = self._adapter.gp.stored.tensors[0].device
        source = LoaderBatches(engine, x, device) if y is None else None
        try:
            with (
                self._guarded(),
                _training(self.model, *self.mll.children()),
                progress_bar(self._progress) as show,
            ):
                result = fit(engine, program, None, lambda loss: show(loss / num_data), source)
        except BaseException:
            # The parameters may have moved since q was last written.
            with contextlib.suppress(ValueError):
                self._adapter.gp.catch_up()
            raise
        finally:
            self._adapter.gp.forget_caches()
        warn_of_doubts(engine, result)
        losses = [loss / num_data for loss in result.losses]
        return replace(result, loss=result.loss / num_data, losses=losses)

    @torch.no_grad()
    def evaluate_loss(
        self, x: Tensor, y: Tensor, *, likelihood_kwargs: Keywords = None, **kwargs: Any
    ) -> float:
        """The loss of the model as it stands. Nothing changes."""
        call = ModelCall(self.model, likelihood_kwargs or {})
        program = self._program(call, (x, y), kwargs, is_read_only=True)
        with self._guarded():
            engine = self._driver.engine
            return engine.loss(engine.estimate(program)) / self.mll.num_data

    @torch.no_grad()
    def explain(
        self, x: Tensor, y: Tensor, *, likelihood_kwargs: Keywords = None, **kwargs: Any
    ) -> Report:
        """How the likelihood is handled. Its site is ``"y"``, and the GP's values are ``"f"``."""
        call = ModelCall(self.model, likelihood_kwargs or {})
        program = self._program(call, (x, y), kwargs, is_read_only=True)
        with self._guarded():
            plan = self._driver.engine.plan(program)
        sites = dict(explain(plan))
        if objective_of(plan).expectation:
            reason = "by the likelihood's own expected_log_prob"
            sites[TARGETS] = SiteReport("observed", "quadrature", reason)
        return Report(sites)

    def state_dict(self) -> dict[str, Any]:
        """The step count and the schedules. q and the parameters are in the model's own."""
        return {
            "format": FORMAT,
            "gp": True,
            "progress": encoded(self._driver.engine.state.progress()),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume from a ``state_dict``, beside that of the model."""
        with reading(state):
            keys = self._driver.engine.state.progress().keys()
            # A checkpoint of the other CVI has no entry "gp", so looking it up refuses that one.
            progress = state["gp"] and progress_in(state, keys)
        self._driver.engine.resume(progress)

    def __deepcopy__(self, memo: dict[int, Any]) -> "CVI":
        """Return a CVI with the same progress, on copies of the modules and the optimizers."""
        twin = copy.copy(self)
        memo[id(self)] = twin
        originals = (self.mll, self.model, self._optimizers)
        twin.mll, twin.model, optimizers = copy.deepcopy(originals, memo)
        twin._adapter = GPyTorchAdapter(twin.mll, twin.model, self._ranks)
        twin._adapter.is_initialized = self._adapter.is_initialized
        twin._driver = GPyTorchDriver(twin._adapter, self._driver.engine.settings)
        twin._watch(optimizers)
        twin.load_state_dict(self.state_dict())
        return twin

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        """Make all ranks fail together, and explain a failed assertion where that is possible."""
        try:
            with self._ranks.together():
                yield
        except AssertionError as error:
            if better := with_assertion_context(error):
                raise better from error
            raise

    def _program(
        self,
        call: ModelCall,
        args: tuple[Any, Any],
        kwargs: dict[str, Any],
        is_read_only: bool = False,
    ) -> Program:
        """Return the program for a call on the inputs and targets in ``args``."""
        if not self.mll.beta > 0:
            raise OptionError(f"The objective's beta must be positive, but is {self.mll.beta!r}.")
        return Program(call, args, kwargs, ranks=self._ranks, is_read_only=is_read_only)
