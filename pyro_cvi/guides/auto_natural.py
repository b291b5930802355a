"""The guide whose families and correlations are read from the model."""

import functools
import math
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoGuide
from pyro.poutine.runtime import effectful
from torch import Tensor

from pyro_cvi.errors import ModelError, NotReadyError, OptionError
from pyro_cvi.guides.marginals import Marginal
from pyro_cvi.guides.overrides import check_supports, family_keys
from pyro_cvi.guides.prototype import InitLocFn, Prototype, run_prototype
from pyro_cvi.guides.sampling import site_distributions, site_dtype
from pyro_cvi.guides.start import Held, block_of, starting_estimate
from pyro_cvi.guides.storage import Layout, Storage, by_layout, read_factor
from pyro_cvi.guides.summary import Summary, summarize
from pyro_cvi.messages.estimate import Estimate
from pyro_cvi.planning.plan import Options, Plan
from pyro_cvi.planning.planner import make_plan
from pyro_cvi.tables import unknown_site
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.trace import Trace, trace_model

_COVARIANCES = ("auto", "full", "diagonal")


@effectful(type="param")
def _announce(name: str, parameter: Tensor) -> Tensor:
    """A param statement that handlers see, for a parameter that the guide holds itself."""
    parameter.unconstrained = weakref.ref(parameter)  # type: ignore[attr-defined]
    return parameter


class AutoNatural(AutoGuide):
    """A guide of exponential families that ``CVI`` updates in their natural parameters.

    :param model: A Pyro model.
    :param families: Site name to distribution class, in place of the default.
        ``dist.Delta`` makes a point estimate.
    :param covariance: ``"auto"`` keeps the correlations that the model's structure implies,
        ``"full"`` all of them, and ``"diagonal"`` none.
    :param init_loc_fn: A per-site initialization, as for Pyro's autoguides. By default a real
        site starts at its prior mean, and any other at zero in unconstrained space.
    :param create_plates: As for Pyro's autoguides.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        families: Mapping[str, type] | None = None,
        covariance: str = "auto",
        init_loc_fn: InitLocFn | None = None,
        create_plates: Callable[..., Any] | None = None,
    ) -> None:
        if covariance not in _COVARIANCES:
            raise OptionError(f"covariance must be one of {_COVARIANCES}, but is {covariance!r}.")
        if not callable(model):
            raise OptionError(f"model must be a callable Pyro model, but is {model!r}.")
        super().__init__(model, create_plates=create_plates)
        self.init_loc_fn = init_loc_fn
        self._families = dict(families or {})
        self._options = Options(family_keys(self._families), covariance)
        self._prototype: Prototype | None = None
        self._has_been_fitted = False

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Sample every latent site, given the model's arguments."""
        program = Program(self._model and self.model, args, kwargs, self.create_plates)
        latents = self._prepare(program).latents
        if not self._parameters:
            with poutine.block():
                self._keep(self._estimate(self._plan(self._trace(program))), fitted=False)
            latents = self._ready().latents
        storage = self._storage
        storage.publish()
        announced = (
            (name, _announce(storage.prefix + name, parameter, name=storage.prefix + name))
            for name, parameter in storage.parameters.items()
        )
        sources: dict[Latent, Any] = {}
        for layout, fields in by_layout(announced).items():
            dtype = next(iter(fields.values())).dtype
            block, factor = layout.block(latents), read_factor(layout, fields)
            sources.update(site_distributions(block, factor, dtype))
        self._prototype_frames = {
            frame.name: frame for latent in sources for frame in latent.frames
        }
        plates, values = self._create_plates(*args, **kwargs), {}
        for latent in filter(sources.__contains__, latents.values()):
            with ExitStack() as stack:
                for frame in latent.frames:
                    stack.enter_context(plates[frame.name])
                values[latent.name] = pyro.sample(latent.name, sources[latent])
        return values

    def marginal(self, name: str) -> Any:
        """The site's posterior, as a Pyro distribution in the site's own shape and support."""
        return self._marginal(name).distribution()

    def natural_params(self, name: str) -> tuple[Tensor, ...]:
        """The natural parameters of the site's marginal."""
        return self._marginal(name).coordinates(natural=True)

    def mean_params(self, name: str) -> tuple[Tensor, ...]:
        """The expected sufficient statistics of the site's marginal."""
        return self._marginal(name).coordinates(natural=False)

    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """The posterior median of each latent site."""
        return {name: site.median() for name, site in self._marginals(args, kwargs).items()}

    def quantiles(self, quantiles: Sequence[float], *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """The posterior quantiles of each latent site, stacked along a new first axis."""
        levels = torch.as_tensor(quantiles, dtype=torch.float64, device="cpu").reshape(-1)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise OptionError(f"quantiles must be in [0, 1], but are {quantiles!r}.")
        return {
            name: site.quantiles(levels) for name, site in self._marginals(args, kwargs).items()
        }

    def summary(self) -> Summary:
        """A printable table of each element's mean, standard deviation and 90% interval."""
        return summarize(self._marginals((), {}))

    @property
    def _storage(self) -> Storage:
        return Storage(self._parameters, self._pyro_name, self._model and self.model)

    def _ready(self) -> Prototype:
        if self._prototype is None or not self._parameters:
            raise NotReadyError(
                "The guide has not seen the model yet. Fit it with CVI, or, if its parameters "
                "were loaded, call it once with the model's arguments."
            )
        return self._prototype

    def _prepare(self, program: Program) -> Prototype:
        """Learn the model's latents, once, and take up any parameters that were loaded."""
        if self._prototype is None:
            prototype = run_prototype(program, self.init_loc_fn)
            self._check_layouts(prototype.latents)
            self._prototype = prototype
        self._storage.adopt(self._prototype.latents)
        return self._prototype

    def _check_layouts(self, latents: Mapping[str, Latent]) -> None:
        for layout in self._storage.fields() if self._has_been_fitted else ():
            for name, shape in layout.sites:
                if name not in latents or latents[name].free_shape != shape:
                    now = latents[name].free_shape if name in latents else "no such latent"
                    raise ModelError(
                        f"The guide holds site '{name}' with the shape {shape}, but the model now "
                        f"has {now}. Make a new AutoNatural for these arguments."
                    )

    def _held(self) -> Held:
        latents = self._prototype.latents if self._prototype else {}
        with torch.no_grad():
            return [
                (layout.block(latents), read_factor(layout, fields))
                for layout, fields in self._storage.fields().items()
                if layout.fits(latents)
            ]

    def _marginals(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Marginal]:
        if (args or kwargs) and (self._prototype is None or not self._parameters):
            poutine.block(self)(*args, **kwargs)
        if self._prototype is not None:
            self._storage.adopt(self._prototype.latents)
        order, stored = self._ready().latents, self._storage.fields()
        found = {}
        for block, factor in self._held():
            dtype = next(iter(stored[Layout.of(block)].values())).dtype
            for latent in block.latents:
                found[latent.name] = Marginal(
                    latent, block, factor, site_dtype(latent, block, dtype)
                )
        return {name: found[name] for name in order if name in found}

    def _marginal(self, name: str) -> Marginal:
        marginals = self._marginals((), {})
        if name not in marginals:
            raise unknown_site(name, marginals, "latent site")
        return marginals[name]

    def _trace(self, program: Program) -> Trace:
        """Trace the model at the centre of q."""
        centres = dict(self._prepare(program).starts)
        for block, factor in self._held():
            centres.update((latent.name, mean) for latent, mean in block.unpack(factor.mean))

        def point(latent: Latent) -> Tensor:
            centre = centres.get(latent.name)
            if centre is None or centre.shape != latent.free_shape:
                return torch.zeros(latent.free_shape, dtype=latent.dtype, device=latent.device)
            # E[log x] of a Gamma with a tiny shape would underflow, and fail validation.
            limit = math.log(torch.finfo(latent.dtype).max) / 2
            return centre.clamp(-limit, limit) if latent.is_positive else centre

        trace = trace_model(program, point)
        self._check_layouts(trace.latents)
        check_supports(self._families, trace.latents)
        return trace

    def _plan(self, trace: Trace, expectation: str = "auto", as_held: bool = False) -> Plan:
        """With ``as_held``, plan for exactly the factors that the guide has, if it has them all."""
        options = Options(self._options.families, self._options.covariance, expectation)
        layouts = [layout for layout in self._storage.fields() if layout.fits(trace.latents)]
        complete = sum(len(layout.sites) for layout in layouts) == len(trace.latents)
        fixed = (
            [layout.block(trace.latents) for layout in layouts] if as_held and complete else None
        )
        with torch.no_grad():
            return make_plan(trace, options, fixed)

    def _estimate(self, plan: Plan) -> Estimate:
        assert self._prototype is not None
        latents, starts = plan.trace.latents, self._prototype.starts
        if any(
            name not in starts or starts[name].shape != latents[name].free_shape for name in latents
        ):
            starts = run_prototype(plan.trace.program, self.init_loc_fn).starts
        held = [pair for pair in self._held() if Layout.of(pair[0]).fits(latents)]
        with torch.no_grad():
            return starting_estimate(plan, held, starts, jitter=self.init_loc_fn is None)

    def _keep(self, estimate: Estimate, fitted: bool = True) -> None:
        """Make the estimate's q the guide's."""
        latents, factors = estimate.plan.trace.latents, {}
        starts: dict[str, Tensor] = {}
        for block, factor in zip(estimate.plan.blocks, estimate.factors, strict=True):
            dtype = functools.reduce(torch.promote_types, (each.dtype for each in block.latents))
            fields = {field: tensor.to(dtype) for field, tensor in factor.to_fields().items()}
            factors[Layout.of(block_of(block, factor))] = fields
            starts.update((latent.name, mean) for latent, mean in block.unpack(factor.mean))
        storage = self._storage
        storage.discard(lambda layout: not layout.fits(latents))
        storage.write(factors)
        storage.publish()
        self._prototype = Prototype(dict(latents), starts)
        self._has_been_fitted |= fitted

    def __getstate__(self) -> dict[str, Any]:
        # Pyro leaves the model out of a copy by taking it from the original.
        model, master = self._model, self.master
        state = dict(super().__getstate__())
        self.__dict__.update(_model=model, master=master)
        return state

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # A new guide has no parameters yet, so it takes their names and shapes from the dict.
        loaded = by_layout(state_dict.items(), prefix)
        if self._prototype is not None:
            loaded = {
                key: value for key, value in loaded.items() if key.fits(self._prototype.latents)
            }
        self._storage.write(loaded)
        self._storage.publish()
        self._has_been_fitted |= bool(loaded)
        super()._load_from_state_dict(state_dict, prefix, *rest)
