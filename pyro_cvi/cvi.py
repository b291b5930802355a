"""The public class, which takes the place of ``SVI``."""

import copy
import math
import weakref
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.abstract_infer import TracePosterior
from pyro.infer.autoguide import AutoGuide

from pyro_cvi import arguments
from pyro_cvi.data_errors import with_site_context
from pyro_cvi.fitting.checking.checker import Checker
from pyro_cvi.fitting.encoding import decoded, encoded
from pyro_cvi.fitting.loop import FitResult, warn_of_doubts
from pyro_cvi.fitting.updates.state import StepSize
from pyro_cvi.guides.checkpoints.checkpointer import Checkpointer
from pyro_cvi.guides.custom.frozen import FrozenParameters
from pyro_cvi.guides.custom.losses import Loss, Losses
from pyro_cvi.guides.custom.svi_fallback import SVIFallback
from pyro_cvi.guides.drivers.custom import CustomDriver
from pyro_cvi.guides.drivers.natural import NaturalDriver
from pyro_cvi.guides.drivers.refining import refined
from pyro_cvi.guides.drivers.sharded import ShardedDriver
from pyro_cvi.guides.natural.auto_natural import AutoNatural
from pyro_cvi.posterior.diagnostics.arviz import to_arviz
from pyro_cvi.posterior.diagnostics.importance import Diagnosis, diagnose
from pyro_cvi.posterior.refinement.posterior import RefinedPosterior
from pyro_cvi.posterior.report import Report
from pyro_cvi.tracing.missing import is_from_validation, without_validation
from pyro_cvi.tracing.program import Program
from pyro_cvi.utils.progress import progress_bar

Result = TypeVar("Result")


class CVI(SVI):
    """Conjugate-computation variational inference, in place of :class:`pyro.infer.SVI`.

    Each method passes its arguments to the model untouched. It has all of ``SVI``'s attributes, and
    ``model``, ``guide``, ``optim``, ``loss`` and ``loss_and_grads`` may be assigned.

    :param model: A Pyro model.
    :param guide: An :class:`AutoNatural`, one of Pyro's autoguides, or a guide of your own.
    :param optim: Trains whatever has no natural parameters. With ``None``, CVI does that too.
    :param loss: A ``Trace_ELBO``, ``TraceMeanField_ELBO``, ``TraceGraph_ELBO`` or
        ``TraceEnum_ELBO``, or a ``Jit`` form of one. Its ``num_particles`` is the least number of
        draws on sampled terms, and its ``max_plate_nesting`` is used in shape checks. With
        any other loss and a guide of your own, every step is SVI's.
    :param loss_and_grads: As for ``SVI``.
    :param num_steps: As for ``SVI``, whose deprecated ``run`` takes so many steps.
    :param num_chains: As for ``SVI``.
    :param step_size: β in (0, 1], or a function of the step number (from 0); ``None`` adapts it. A
        given β is shortened only to keep q valid and the loss finite. Local latents of a minibatch
        ignore it.
    :param expectation: ``"auto"`` averages a non-conjugate term in closed form, else by
        quadrature, else over draws; ``"sampled"`` always draws. ``"laplace"`` and ``"delta"``
        expand it to second order about the mean.
    :param update: ``"mirror"`` for mirror descent in mean-parameter space, ``"proximal"`` for the
        KL proximal-gradient step, or ``"gradient"`` for ascent on a location and a scale matrix.
    :param num_samples: Draws per step on sampled terms, rounded up to an even number; ``None`` or
        0 adapts it. ``run`` keeps so many traces, as ``SVI``'s does.
    :param max_steps: The most steps that one ``fit`` takes: by default 1,000, or 20,000 on
        minibatches.
    :param tol: ``fit`` stops when the natural gradient, in the Fisher metric, is shorter than
        this. With noise, it stops when the variance that noise leaves in each coordinate, as a
        fraction of q's own, is smaller than this.
    :param progress: Whether ``fit`` and ``refine`` show a progress bar; ``None`` shows it on a
        terminal or in a notebook.
    :param sharded_plate: The name of the plate of which each ``torch.distributed`` rank passes
        its own rows. All ranks then make the same calls, and get the posterior of all the rows.
    :param process_group: Those ranks; by default, all.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        guide: Callable[..., Any],
        optim: Any = None,
        loss: Any = None,
        loss_and_grads: Loss | None = None,
        num_samples: int | None = None,
        num_steps: int = 0,
        *,
        step_size: StepSize = None,
        expectation: str = "auto",
        update: str = "mirror",
        max_steps: int | None = None,
        tol: float = 1e-3,
        progress: bool | None = None,
        sharded_plate: str | None = None,
        process_group: Any = None,
        num_chains: int = 1,
    ) -> None:
        TracePosterior.__init__(self, num_chains)
        is_natural = isinstance(guide, AutoNatural)
        if type(num_samples) is int and num_samples == 0:
            num_samples = None
        self._losses = arguments.checked_losses(loss, loss_and_grads, is_natural)
        arguments.check_optim(optim)
        method = arguments.checked_method(expectation, update, step_size, num_samples)
        self._settings = arguments.checked_settings(
            step_size, tol, max_steps, num_samples, method=method
        )
        arguments.check_programs(model, guide)
        arguments.check_guide(
            method, guide._knowledge.options if isinstance(guide, AutoNatural) else None
        )
        arguments.check_sharded_plate(sharded_plate)
        self._sharded_plate = sharded_plate
        self._ranks = arguments.checked_ranks(bool(sharded_plate), process_group, "sharded_plate=")
        self.model = model
        self.guide = guide
        self.optim = optim
        self.num_steps = num_steps
        self.num_samples = num_samples or 0
        self._progress = False if self._ranks.own else progress
        self._has_invalid_rows = False
        self._module_parameters: Mapping[str, torch.Tensor] = {}  # see ``pyro_cvi.ELBO``
        self._start()

    def _start(self) -> None:
        """Begin anew with the present model, guide and loss."""
        self._driver: NaturalDriver | CustomDriver
        if isinstance(self.guide, AutoNatural):
            self._driver = NaturalDriver(self.guide, self._settings)
        else:
            kind = ShardedDriver if self._sharded_plate else CustomDriver
            self._driver = kind(SVIFallback(self.model, self.guide, self._losses), self._settings)
        self._checkpointer = Checkpointer(self.model, self.guide, self._driver)
        self._follow_loss()

    @property
    def loss(self) -> Loss:
        """The function of a model, a guide and their arguments that ``SVI`` has by this name."""
        return (self._losses or Losses.of(Trace_ELBO())).loss

    @loss.setter
    def loss(self, loss: Loss) -> None:
        self._set_losses(loss, self.loss_and_grads)

    @property
    def loss_and_grads(self) -> Loss:
        """The same, but it also leaves the loss's gradient in the parameters."""
        return (self._losses or Losses.of(Trace_ELBO())).loss_and_grads

    @loss_and_grads.setter
    def loss_and_grads(self, loss_and_grads: Loss) -> None:
        self._set_losses(self.loss, loss_and_grads)

    def _set_losses(self, loss: Loss, loss_and_grads: Loss) -> None:
        is_natural = isinstance(self.guide, AutoNatural)
        self._losses = arguments.checked_losses(loss, loss_and_grads, is_natural)
        if isinstance(self._driver, CustomDriver):
            self._driver.use(SVIFallback(self.model, self.guide, self._losses))
        self._driver.engine.forget_program()
        self._follow_loss()

    def _follow_loss(self) -> None:
        """Take the number of particles and the plates' nesting from the ELBO, if there is one."""
        elbo = self._losses.elbo if self._losses else None
        self._max_plate_nesting = elbo.max_plate_nesting if elbo else math.inf
        particles = elbo.num_particles if elbo else 1
        self._driver.engine.settings = replace(self._settings, num_particles=particles)

    @torch.inference_mode(False)
    def step(self, *args: Any, **kwargs: Any) -> float:
        """Update the guide once. Returns the negative ELBO before the update, as ``SVI`` does."""
        return self._run(lambda program: self._driver.step(program, self.optim), args, kwargs)

    def evaluate_loss(self, *args: Any, **kwargs: Any) -> float:
        """The negative ELBO, with every constant. It changes nothing.

        It is exact unless a term is sampled, or the guide was fitted with a structure that these
        arguments do not give.
        """
        return self._run(
            lambda program: self._driver.evaluate_loss(program, self.optim), args, kwargs
        )

    def explain(self, *args: Any, **kwargs: Any) -> Report:
        """How each site's log-density is handled, and each latent's family and structure."""
        return self._run(lambda program: self._driver.explain(program, self.optim), args, kwargs)

    @torch.inference_mode(False)
    def fit(self, *args: Any, **kwargs: Any) -> FitResult:
        """Step until convergence, and warn if it does not come. Call it again to go on."""
        with progress_bar(self._progress) as show:

            def fitted(program: Program) -> FitResult:
                return self._driver.fit(replace(program, is_frugal=False), self.optim, show)

            result = self._run(fitted, args, kwargs)
        warn_of_doubts(self._driver.engine, result)
        return result

    @torch.inference_mode(False)
    def refine(self, *args: Any, **kwargs: Any) -> RefinedPosterior:
        """After a fit, a posterior with error bars that q cannot give. The guide stays as it is.

        It integrates over the hyperparameters, and corrects the rest by importance weights or, if
        those are too uneven, by Hamiltonian moves. The result's ``diagnosis`` says how that went.
        """
        with progress_bar(self._progress, "refine", "{}") as show:
            return self._run(
                lambda program: refined(self._driver, program, self.guide, self.optim, show),
                args,
                kwargs,
            )

    def diagnose(self, *args: Any, **kwargs: Any) -> Diagnosis:
        """Check the fitted guide by Pareto-smoothed importance sampling, on up to 4,000 draws."""
        return self._run(lambda program: diagnose(program, self.guide), args, kwargs)

    def to_arviz(self, *args: Any, **kwargs: Any) -> Any:
        """1,000 draws for ArviZ: posterior, posterior predictive and pointwise log-likelihood."""
        return self._run(lambda program: to_arviz(program, self.guide), args, kwargs)

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that is needed to resume, in tensors and plain values."""
        return self._checkpointer.save(self.optim)

    @torch.inference_mode(False)
    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume from a ``state_dict``. One that is refused changes nothing."""
        self._follow_changes()
        self._checkpointer.load(state, self.optim)

    def __deepcopy__(self, memo: dict[int, Any]) -> "CVI":
        """With copies of the model, the guide and the optimizer, and the same progress."""
        twin = memo[id(self)] = copy.copy(self)
        own = {
            name: x for name, x in vars(self).items() if name not in ("_driver", "_checkpointer")
        }
        guides = self.guide.modules() if isinstance(self.guide, AutoGuide) else ()
        links = [(x, x._model, x.master) for x in guides if isinstance(x, AutoGuide)]
        vars(twin).update(copy.deepcopy(own, memo))
        # Pyro leaves the model out of a guide's copy, by taking it from the original.
        for guide, model, master in links:
            vars(guide).update(_model=model, master=master)
            copied_master = master and weakref.ref(memo[id(master())])
            vars(memo[id(guide)]).update(_model=copy.deepcopy(model, memo), master=copied_master)
        twin._start()
        leaves = [entry.value for entry in self._checkpointer.ledger.entries.values()]
        leaves += [memo[id(leaf)] for leaf in leaves if id(leaf) in memo]
        twin._driver.resume(decoded(encoded(self._driver.progress())), leaves)
        return twin

    def _follow_changes(self) -> None:
        """Follow the param store, and the attributes ``model``, ``guide`` and ``optim``."""
        checkpointer, driver = self._checkpointer, self._driver
        is_adopting = isinstance(driver, CustomDriver) and not isinstance(self.guide, AutoNatural)
        if checkpointer.ledger.is_cleared or not (is_adopting or self.guide is checkpointer.guide):
            self._start()
        elif self.model is not checkpointer.model or self.guide is not checkpointer.guide:
            arguments.check_programs(self.model, self.guide)
            checkpointer.model, checkpointer.guide = self.model, self.guide
            driver.engine.analysis.checker = Checker()
            driver.engine.forget_program()
            if isinstance(driver, CustomDriver):
                driver.use(SVIFallback(self.model, self.guide, self._losses))
        driver = self._driver
        if isinstance(driver, CustomDriver) and driver.adapter.frozen.optim is not self.optim:
            driver.adapter.frozen = FrozenParameters(self.optim)
            driver.engine.forget_program()

    @property
    def _stands_in_for_svi(self) -> bool:
        """Whether it was given just what ``SVI`` needs, and so must keep to about SVI's work."""
        settings = self._settings
        is_default = settings.method.is_default_expectation and settings.method.is_default_update
        is_adaptive = settings.step_size is None and settings.num_samples is None
        has_own_guide = not isinstance(self.guide, AutoNatural)
        has_optim = self.optim is not None and self._sharded_plate is None
        return has_own_guide and has_optim and is_default and is_adaptive

    def _program(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Program:
        plates = self.guide.create_plates if isinstance(self.guide, AutoNatural) else None
        return Program(
            self.model,
            args,
            kwargs,
            plates,
            self._max_plate_nesting,
            ranks=self._ranks,
            sharded_plate=self._sharded_plate,
            module_parameters=self._module_parameters,
            is_frugal=self._stands_in_for_svi,
        )

    def _run(
        self, method: Callable[[Program], Result], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Result:
        """Call a driver's method on the program, and name the site in an error about the data."""
        program = self._program(args, kwargs)
        self._follow_changes()
        try:
            with self._ranks.together():
                self._checkpointer.prove(program, self.optim)
            with self._checkpointer.ledger.noting():
                return self._leniently(method, program)
        except Exception as error:
            if (better := with_site_context(error, program)) is None:
                raise
            vars(better).update(vars(error))  # for its notes
            raise better from error

    def _leniently(self, method: Callable[[Program], Result], program: Program) -> Result:
        """Where torch's validation objects only to masked rows, do without it."""
        lenient, ranks = replace(program, checks_unmasked=True), self._ranks
        if not self._has_invalid_rows:
            try:
                with ranks.together():
                    return method(program)
            except ValueError as error:
                with ranks.together():
                    is_suspect = ranks.any(is_from_validation(error))
                    is_valid = is_suspect and ranks.all(self._is_valid_where_unmasked(lenient))
                if not is_valid:
                    raise
        self._has_invalid_rows = True
        with without_validation(), ranks.together():
            return method(lenient)

    def _is_valid_where_unmasked(self, program: Program) -> bool:
        try:
            with without_validation():
                return self._driver.has_masks(program)
        except (ValueError, RuntimeError):
            return False
