"""The guide whose families and correlations are read from the model."""

import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoGuide
from pyro.poutine.runtime import effectful
from torch import Tensor

from pyro_cvi.errors import NotReadyError, OptionError
from pyro_cvi.fitting.analysis import Analysis
from pyro_cvi.fitting.last_estimate import LastEstimate
from pyro_cvi.guides.natural.adapter import ModelInfo, NaturalAdapter, record_in_rows
from pyro_cvi.guides.natural.overrides import options_for
from pyro_cvi.guides.natural.prototype import InitLocFn, run_prototype
from pyro_cvi.guides.natural.sampling import Sampler
from pyro_cvi.guides.natural.storage import Storage
from pyro_cvi.posterior.family_marginals import marginal_of
from pyro_cvi.posterior.layout import by_layout, read_record
from pyro_cvi.posterior.marginals import Marginal, checked_levels
from pyro_cvi.posterior.summary import Summary, summarize
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.program import Program
from pyro_cvi.utils.tables import unknown_site

_COVARIANCES = ("auto", "full", "diagonal")


@effectful(type="param")
def _announce(name: str, parameter: Tensor) -> Tensor:
    """Issue a param statement for a parameter that the guide holds, so that handlers see it."""
    parameter.unconstrained = weakref.ref(parameter)  # type: ignore[attr-defined]
    return parameter


class AutoNatural(AutoGuide):
    """A guide of exponential families that ``CVI`` updates in their natural parameters.

    It is a Pyro ``AutoGuide``, and works with ``Predictive``, ``Trace_ELBO`` (vectorized particles
    too), ``poutine``, ``SVI`` and ``.to``. It learns the model's sites at its first call or step.

    :param model: A Pyro model.
    :param families: Site name to distribution class, in place of the default. ``Normal``,
        ``MultivariateNormal`` and ``LogNormal`` all mean a Gaussian in unconstrained space.
        ``Gamma``, ``InverseGamma``, ``Beta``, ``Dirichlet`` and ``Wishart`` need a site with their
        support. ``Delta`` is a point estimate of the value itself, as with ``AutoDelta``.
        ``StudentT`` needs ``update="gradient"``, and learns its degrees of freedom in [1, 200].
    :param covariance: ``"auto"`` keeps the correlations that the model's structure implies.
        ``"full"`` makes all continuous global latents one Gaussian. ``"diagonal"`` keeps none.
    :param init_loc_fn: A per-site initialization, as for Pyro's autoguides. By default a real
        site starts at its prior mean, and any other at zero in unconstrained space. It is not
        asked about discrete sites.
    :param create_plates: As for Pyro's autoguides: it chooses the subsamples.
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
        families = dict(families or {})
        self._knowledge = ModelInfo(families, options_for(families, covariance))

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Sample every latent site, given the model's arguments."""
        program = Program(self._model_or_none(), args, kwargs, self.create_plates)
        adapter = self._adapter()
        adapter.prepare(program)
        if not self._parameters:
            with poutine.block():
                plan = Analysis(self._knowledge.options.method).plan(adapter, program)
                adapter.keep(adapter.estimate(plan), fitted=False)
        storage = adapter.storage
        storage.publish()
        announced = (
            (name, _announce(storage.prefix + name, parameter, name=storage.prefix + name))
            for name, parameter in storage.parameters.items()
        )
        records = by_layout(announced)
        held = {name for layout in records for name in layout.names}
        latents = {name: latent for name, latent in self._latents().items() if name in held}
        plates = self._plates(latents, program)
        rows = {
            name: plate.indices
            for name, plate in plates.items()
            if plate.subsample_size != plate.size or self._is_reordered(plate)
        }
        latents = {name: latent.full.in_rows(rows) for name, latent in latents.items()}
        sampler = Sampler(plates, latents)
        for layout, fields in records.items():
            dtype = next(iter(fields.values())).dtype
            sampler.record(record_in_rows(layout, fields, latents), dtype)
        return {name: sampler.values[name] for name in latents if name in sampler.values}

    def marginal(self, name: str) -> Any:
        """The site's posterior, as a Pyro distribution in the site's own shape and support.

        Elements in a plate are reported one by one. Call the guide for joint draws.
        """
        return self._marginal(name).distribution()

    def natural_params(self, name: str) -> tuple[Tensor, ...]:
        """The natural parameters of the site's marginal."""
        return self._marginal(name).coordinates(natural=True)

    def mean_params(self, name: str) -> tuple[Tensor, ...]:
        """The expected sufficient statistics of the site's marginal."""
        return self._marginal(name).coordinates(natural=False)

    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """The posterior median of each latent site, which stays in its support.

        For a discrete site it is the most probable state, for a Dirichlet or a Wishart the mean,
        and for a transformed Gaussian the image of its mean.
        """
        return {name: site.median() for name, site in self._marginals(args, kwargs).items()}

    def quantiles(self, quantiles: Sequence[float], *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """The posterior quantiles of each latent site, stacked along a new first axis."""
        levels = checked_levels(quantiles)
        return {
            name: site.quantiles(levels) for name, site in self._marginals(args, kwargs).items()
        }

    def summary(self) -> Summary:
        """A printable table of each element's mean, standard deviation and 90% interval.

        ``summary()[name]`` has ``mean``, ``sd``, ``lower`` and ``upper``. The table marks the
        sites whose sds are known to be too small, for which there is ``CVI.refine``.
        """
        return summarize(self._marginals((), {}), self._knowledge.small_sds or frozenset())

    def _model_or_none(self) -> Any:
        """Return the model, or None if Pyro has left it out of a copied or unpickled guide."""
        return self.model if self._model else None

    def _adapter(self, memory: LastEstimate | None = None) -> NaturalAdapter:
        """Return a new adapter, through which the engine reads and writes this guide's q."""
        storage = Storage(self._parameters, self._pyro_name, self._model_or_none())
        return NaturalAdapter(self._knowledge, storage, self.init_loc_fn, memory)

    def _latents(self) -> dict[str, Latent]:
        """Return the model's latents as of its last run, or raise if the guide has no q yet."""
        if self._knowledge.latents is None or not self._parameters:
            raise NotReadyError(
                "The guide has not seen the model yet. Fit it with CVI, or, if its parameters "
                "were loaded, call it once with the model's arguments."
            )
        return self._knowledge.latents

    def _plates(self, latents: Mapping[str, Latent], program: Program) -> Any:
        """Return the plates around the latents by name, with their rows chosen for this call."""
        frames = {frame.name: frame for latent in latents.values() for frame in latent.frames}
        has_rows = any(latent.subsamples for latent in latents.values())
        may_have_rows = has_rows or (self._knowledge.chooses_rows and bool(frames))
        if self.create_plates or not self._model or not may_have_rows:
            self._prototype_frames = frames
            return self._create_plates(*program.args, **program.kwargs)
        # Only the model knows which rows these arguments ask for.
        rows = run_prototype(program, None).rows
        return {
            name: pyro.plate(name, frame.full_size, subsample=rows.get(name), dim=frame.dim)
            for name, frame in frames.items()
        }

    def _is_reordered(self, plate: Any) -> bool:
        """Return whether a plate that has all of its rows has them in another order."""
        if not (self._knowledge.chooses_rows or self.create_plates):
            return False
        return bool((torch.as_tensor(plate.indices).diff() != 1).any())

    def _marginals(
        self, args: tuple[Any, ...], kwargs: dict[str, Any], only: str | None = None
    ) -> dict[str, Marginal]:
        """Return the marginals of the model's latents by name, over all the rows of their plates.

        If the guide has no q yet, it is first called on the model's arguments, if there are any.
        With ``only``, just the record that holds the site of that name is read.
        """
        if (args or kwargs) and (self._knowledge.latents is None or not self._parameters):
            poutine.block(self)(*args, **kwargs)
        storage = self._adapter().storage
        storage.adopt(self._knowledge.latents or {})
        latents = {name: latent.full for name, latent in self._latents().items()}
        marginals: dict[str, Marginal] = {}
        for layout, fields in storage.fields().items():
            if only is not None and only not in layout.names:
                continue
            with torch.no_grad():
                record = read_record(layout, fields, latents)
            dtype = next(iter(fields.values())).dtype
            for part in record.parts():
                for latent in part.block.latents:
                    marginals[latent.name] = marginal_of(latent, part, dtype)
        return {
            name: marginals[name]
            for name, latent in latents.items()
            if name in marginals and not latent.is_auxiliary
        }

    def _marginal(self, name: str) -> Marginal:
        """Return the marginal of one latent, or raise if the guide has no site of that name."""
        marginals = self._marginals((), {}, name)
        if name not in marginals:
            raise unknown_site(name, self._latents(), "latent site")
        return marginals[name]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Apply ``fn`` to the starts and the latents too, so that draws follow the parameters.

        Torch calls this from ``to`` and the other methods that change a module's device or type.
        """
        super()._apply(fn, recurse)
        knowledge = self._knowledge
        knowledge.starts = {name: fn(start) for name, start in knowledge.starts.items()}
        if knowledge.latents is not None:
            knowledge.latents = {
                name: latent.moved(fn) for name, latent in knowledge.latents.items()
            }
        if self._parameters:
            self._adapter().storage.publish()
        return self

    def __getstate__(self) -> dict[str, Any]:
        # Pyro leaves the model out of a copy by removing it from the original, so it is put back.
        model = self._model
        master = self.master
        state = dict(super().__getstate__())
        self.__dict__.update(_model=model, master=master)
        return state

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Take the factors in the dict that suit the model, and then load as any module does.

        A new guide has no parameters yet, so it takes their names and shapes from the dict.
        """
        latents = self._knowledge.latents
        loaded = {
            layout: fields
            for layout, fields in by_layout(state_dict.items(), prefix).items()
            if latents is None or layout.fits(latents)
        }
        storage = self._adapter().storage
        storage.write(loaded)
        storage.publish()
        self._knowledge.fitted |= bool(loaded)
        super()._load_from_state_dict(state_dict, prefix, *rest)
