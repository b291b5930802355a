"""A guide and its model as one program, whose latents are the guide's adopted sites.

The ELBO is that program's expected log joint plus their entropy. Every other site of the guide is
drawn as it would be under SVI, and its log-density is subtracted as a factor. So a guide that
transforms an auxiliary draw, as the autoguides do, needs no treatment of its own.
"""

import contextlib
import math
from collections.abc import Callable, Container
from dataclasses import dataclass, field, replace
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.util import detach, sum_rightmost
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import constraints

from pyro_cvi.errors import UnsupportedError
from pyro_cvi.factors.catalogue import FACTORS, tag_of
from pyro_cvi.guides.custom.inverses import NotAdoptable
from pyro_cvi.guides.custom.recording import Recorder, Source
from pyro_cvi.guides.custom.sites import Reader, Reading
from pyro_cvi.guides.custom.sparse_gp_site import SparseGPSite, held_in
from pyro_cvi.guides.custom.summing import run_summed
from pyro_cvi.guides.custom.wrappers import lift_mask, sample_base_apart
from pyro_cvi.tracing.data_watch import DataWatch
from pyro_cvi.tracing.graph import leaves
from pyro_cvi.tracing.latents import Latent, Site, bare_support, describe_latent, note_subsample
from pyro_cvi.tracing.parameters import constraint_of, leaf_of
from pyro_cvi.tracing.program import log_density
from pyro_cvi.tracing.randomness import has_drawn, random_state
from pyro_cvi.tracing.supports import DISCRETE, OTHER, POSITIVE, REAL, UNIT, bare, kind_of
from pyro_cvi.tracing.symbolic import traced
from pyro_cvi.tracing.trace import DECLARED, GUIDE_ROLE, GUIDED, PLACEHOLDER, Trace
from pyro_cvi.utils.numerics import Workspace


@dataclass
class AdoptionDecisions:
    """What earlier runs have shown, but could not know before a site was sampled."""

    released: dict[str, str] = field(default_factory=dict)  # why each is left to the optimizer
    supports: dict[str, constraints.Constraint] = field(default_factory=dict)  # of point estimates
    refusal: str = ""  # why no site is adopted any more
    # The plates' nesting, once enumerated latents are summed out exactly and get no q.
    sums_within: int | None = None
    is_bounded: bool = False  # the model is invalid where the unconstrained values are zero


@dataclass
class Run:
    """What one run of the guide and the model has found about their sites."""

    readings: dict[str, Reading] = field(default_factory=dict)  # of the adopted sites
    latents: dict[str, Latent] = field(default_factory=dict)
    sites: dict[str, Site] = field(default_factory=dict)  # every one that the guide sampled
    loose: dict[str, str] = field(default_factory=dict)  # why each is not adopted
    parents: dict[str, frozenset[str]] = field(default_factory=dict)  # of each derived site
    kinds: dict[str, str] = field(default_factory=dict)  # of their supports in the model
    news: AdoptionDecisions = field(
        default_factory=AdoptionDecisions
    )  # with which the run must be repeated
    refusal: str = ""  # why no site can be adopted
    rows: dict[str, Tensor] = field(default_factory=dict)
    draws: bool = False  # from a site that is not adopted
    needs_score: bool = False  # for the gradient of some such site
    is_random: bool = False
    shared: set[str] = field(default_factory=set)  # sites whose parameters other terms read
    summed: dict[str, Site] = field(default_factory=dict)  # the sites within an exact sum
    seeds: list[Tensor] = field(default_factory=random_state)  # as it began
    beside_parameters: list[Tensor] = field(default_factory=list)  # see ``DataWatch``

    @property
    def held(self) -> dict[str, SparseGPSite]:
        """The adopted sites that stand for a sparse GP's values."""
        return {name: reading.held for name, reading in self.readings.items() if reading.held}

    def is_masked(self, name: str) -> bool:
        return name in self.readings and isinstance(self.sites[name]["infer"][GUIDED][1], Tensor)

    def release(self, names: Any, reason: str) -> None:
        """Ask for the run to be repeated with these sites left to the optimizer."""
        self.news.released.update(dict.fromkeys(names, reason))


def _point_mass(fn: Any) -> Any:
    """Return the ``Delta`` within any ``Independent``, or None for another distribution."""
    while type(fn) in (dist.Independent, torch.distributions.Independent):
        fn = fn.base_dist
    return fn if type(fn) is dist.Delta else None


def _log_prob(fn: Any, value: Tensor) -> Tensor:
    if delta := _point_mass(fn):  # which would compare the value with itself
        return sum_rightmost(delta.log_density, fn.event_dim - delta.event_dim)
    return fn.log_prob(value)


def _fixed_kind(support: constraints.Constraint) -> str | None:
    """Return the kind of a support, or None if a latent or a parameter moves it."""
    moves = any(traced(x) or getattr(x, "requires_grad", False) for x in vars(support).values())
    return None if moves else kind_of(support)


def _own_scale(site: Site, latent: Latent) -> float:
    """Return the number that scales the site beyond its subsampled plates."""
    if isinstance(site["scale"], Tensor) and (site["scale"].dim() or site["scale"].requires_grad):
        raise NotAdoptable("is scaled by a tensor")
    scale = float(site["scale"]) / replace(latent, repeats=1.0).scale
    return 1.0 if math.isclose(scale, 1) else scale


def _centre(latent: Latent, reading: Reading, is_bounded: bool) -> Tensor:
    """The unconstrained value at which to run the model.

    Zero serves for a family other than the Gaussian, unless the model ``is_bounded`` there.
    """
    if is_bounded and "eta" in reading.values:
        eta = reading.values["eta"]
        factor = FACTORS[tag_of(reading.family, reading.structure)](eta.reshape(-1, eta.shape[-1]))
        return factor.draw(eta.new_zeros(2 * factor.size)).reshape(latent.free_shape)
    if not reading.family.is_point:
        return reading.values.get("loc", latent.origin())
    value = reading.values["value"]
    if not (free := latent.transform(value).inv(value)).isfinite().all():
        raise NotAdoptable("is a point on the edge of its support")
    return free


class _GuideSites(Messenger):
    """Shows the tracer each site of the guide that can be adopted, and draws the others.

    ``densities`` collects the elementwise log-density of each site that is drawn.
    """

    def __init__(self, joint: "Joint", run: Run, recorder: Recorder) -> None:
        super().__init__()
        self.joint, self.run, self.recorder = joint, run, recorder
        self.densities: dict[str, Tensor] = {}
        self.plates: dict[str, Any] = {}  # around each of those sites

    def _pyro_post_param(self, site: Site) -> None:
        if (leaf := leaf_of(site)) is not None and (constraint := constraint_of(site)) is not None:
            self.recorder.add(Source(site["name"], leaf, site["value"], constraint))

    def _pyro_sample(self, site: Site) -> None:
        if site_is_subsample(site):
            return
        if not site["is_observed"] and site["value"] is None:
            lift_mask(site)
            sample_base_apart(site)
        if not site["is_observed"] and self.adopts(site):
            site["infer"][GUIDED] = site["fn"], None if held_in(site["fn"]) else site["mask"]
            site["fn"], site["mask"] = dist.MaskedDistribution(site["fn"], False), None
        else:
            site["stop"] = True

    def adopts(self, site: Site) -> bool:
        """Return whether the site becomes a latent. The run notes its reading, or why not."""
        name, run = site["name"], self.run
        if self.joint.run:
            return name in self.joint.run.readings
        if (delta := _point_mass(site["fn"])) and traced(delta.v):
            run.parents[name] = delta.v.node.latents
            return False
        try:
            if name in self.joint.decisions.released:
                raise NotAdoptable(self.joint.decisions.released[name])
            if site["value"] is not None or site["mask"] is False or site["args"] or site["kwargs"]:
                raise NotAdoptable("is masked, conditioned or given arguments")
            device = next((x.value.device for x in self.recorder.sources.values()), "cpu")
            reading = Reader(
                self.recorder, Workspace(torch.device(device)), self.joint.frozen
            ).read(site["fn"])
            latent = self.described(site, reading)
            site["infer"][DECLARED] = (
                latent,
                _centre(latent, reading, self.joint.decisions.is_bounded),
            )
        except (NotAdoptable, UnsupportedError) as reason:
            run.loose[name] = str(reason)
            return False
        run.readings[name], run.latents[name] = reading, latent
        return True

    def described(self, site: Site, reading: Reading) -> Latent:
        """Return the latent for a readable site, with its plates' subsamples and its scale."""
        slots, fn = list(reading.slots), site["fn"]
        like = next(iter(reading.values.values()))
        if reading.held:  # its rows have no q of their own, so no plate or scale concerns it
            latent = describe_latent({**site, "cond_indep_stack": ()}, like, {})
            return replace(latent, tempering=reading.held.weight)
        if reading.family.is_point:
            own = constraints.real if slots[0].inverses else bare(slots[0].source.constraint)
            support = self.joint.decisions.supports.get(site["name"], own)
            support = support if support.event_dim <= fn.event_dim else constraints.real
            fn = dist.ImproperUniform(support, fn.batch_shape, fn.event_shape)
        latent = describe_latent({**site, "fn": fn}, like, self.run.rows)
        scale, is_indexed = _own_scale(site, latent), all(slot.is_indexed for slot in slots)
        if latent.size < latent.full.size and not all(slot.is_partial for slot in slots):
            raise NotAdoptable("has the same parameters for every subsample")
        if latent.subsamples or not any(slot.is_indexed for slot in slots):
            return replace(latent, repeats=1.0, tempering=scale)
        if scale == 1 or not is_indexed:
            raise NotAdoptable("has parameters that are indexed, but not by a plate's subsample")
        return replace(latent, repeats=1.0, tempering=scale, is_transient=True)

    def _pyro_post_sample(self, site: Site) -> None:
        """Keep a drawn site's density, and release the latents that its distribution reads."""
        name, run = site["name"], self.run
        note_subsample(site, run.rows)
        if not site["is_observed"]:
            run.sites[name] = site
        if not site["stop"] or site["infer"].get("_deterministic"):
            return
        density = log_density(site, _log_prob)
        if not _point_mass(site["fn"]):
            reparameterized = getattr(site["fn"], "has_rsample", False)
            run.draws |= not site["is_observed"]
            run.needs_score |= not reparameterized or bool(site["infer"].get("enumerate"))
            if traced(density) and not (site["is_observed"] and reparameterized):
                parents = density.node.latents  # type: ignore[attr-defined]
                run.release(parents, f"is what the guide's site '{name}' depends on")
        if traced(density) or density.requires_grad or density.any():
            self.densities[name] = density
            self.plates[name] = site["cond_indep_stack"]


class _ModelSites(Messenger):
    """Gives the model's latents the guide's values, and checks that the two sides agree."""

    def __init__(self, joint: "Joint", run: Run) -> None:
        super().__init__()
        self.joint, self.run = joint, run

    def _pyro_sample(self, site: Site) -> None:
        """Give a latent the guide's value, and check the guide's site against it."""
        name, run = site["name"], self.run
        if site["is_observed"]:
            return
        if name not in run.sites:
            if not site_is_subsample(site) and site["value"] is None:
                self.unguided(site)
            return
        site["value"] = run.sites[name]["value"]
        site["done"] = True
        if site_is_subsample(site):
            site["infer"].update(run.sites[name]["infer"])
        elif name in run.readings and run.readings[name].held:
            if getattr(site["fn"], "_mask", None) is not False:
                raise UnsupportedError(f"the model's site '{name}' is not what pyro_model returns")
            site["mask"] = None
        elif name in run.readings:
            self.check_support(site, run.latents[name], run.readings[name])
            self.check_mask(site, *run.sites[name]["infer"][GUIDED])
        elif name in run.parents and self.joint.run is None:
            run.kinds[name] = _fixed_kind(bare_support(site)) or OTHER

    def _pyro_post_sample(self, site: Site) -> None:
        note_subsample(site, self.run.rows)

    def unguided(self, site: Site) -> None:
        """Handle a latent that the guide lacks.

        If the loss sums over it, it gets a q that is derived anew in each step, or is left to the
        exact sum. Otherwise no site can be adopted.
        """
        name, run = site["name"], self.run
        if not (self.joint.sums_over(site) and site["fn"].has_enumerate_support):
            run.refusal = f"the guide has no site for the model's latent '{name}'"
            site["value"] = site["fn"]()
            return
        if self.joint.decisions.sums_within is not None:
            return
        site["mask"] = None  # as Pyro's enumeration has it
        try:
            latent = describe_latent(site, self.joint.example, run.rows)
            latent = replace(latent, repeats=1.0, tempering=_own_scale(site, latent))
        except NotAdoptable as reason:
            raise UnsupportedError(f"the enumerated site '{name}' {reason}") from None
        site["infer"][DECLARED] = replace(latent, is_transient=True), latent.origin()

    def check_support(self, site: Site, latent: Latent, reading: Reading) -> None:
        """Release the site unless its q stays within the model's support.

        A point estimate takes over the model's support in the next run.
        """
        support, name = bare_support(site), site["name"]
        kind = _fixed_kind(support)
        if reading.family.is_point and kind not in (None, DISCRETE):
            if kind == latent.kind:
                return
            if name not in self.joint.decisions.supports:
                self.run.news.supports[name] = support
                return
        elif kind == REAL or kind == latent.kind or (kind, latent.kind) == (POSITIVE, UNIT):
            return
        self.run.release([name], "can take values outside the support of the model's site")

    def check_mask(self, site: Site, fn: Any, mask: Any) -> None:
        """Release a site that the guide masks, unless the model has the same mask."""
        if not isinstance(mask, Tensor):
            return
        lift_mask(site)
        if isinstance(site["mask"], Tensor) and (site["mask"] == mask).all():
            site["infer"][PLACEHOLDER] = None if _point_mass(fn) else detach(fn)
        else:
            self.run.release([site["name"]], "is masked in the guide, but not so in the model")


@dataclass
class Joint:
    """The program that is traced: it runs the guide, and then the model on the guide's values."""

    model: Callable[..., Any]
    guide: Callable[..., Any]
    decisions: AdoptionDecisions
    sums_over: Callable[[Site], bool]  # whether the loss does, over a latent of the model alone
    frozen: Container[Tensor]
    watches_data: bool = False  # for what the traced run combines with parameters
    latest: Run = field(default_factory=Run)
    run: Run | None = None  # the traced one, which later runs repeat
    example: Tensor = field(default_factory=lambda: torch.zeros(()))

    def __call__(self, *args: Any, **kwargs: Any) -> None:
        watch = DataWatch() if self.watches_data and self.run is None else None
        with watch or contextlib.nullcontext():
            self._run_both(args, kwargs)
        self.latest.beside_parameters = list(watch.inputs.values()) if watch else []

    def _run_both(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        """Run both, and add the negative log-density of each drawn site as a factor."""
        self.latest, recorder = Run(), Recorder()
        run = self.latest
        with _GuideSites(self, run, recorder) as sites, recorder:
            self.guide(*args, **kwargs)
        for name, density in sites.densities.items():
            zero, infer = density.new_zeros(()), {GUIDE_ROLE: sites.plates[name]}
            factor = dist.Delta(zero, -density.sum(), validate_args=False)
            pyro.sample(f"guide's density of {name}", factor, obs=zero, infer=infer)  # type: ignore[arg-type]
        values = [site["value"] for site in run.sites.values()]
        if escape := next((x.tape.escape for x in values if traced(x)), None):
            run.refusal = f"the guide {escape}"
        tensors = (x for x in leaves((values, args, kwargs)) if isinstance(x, Tensor))
        self.example = next((x for x in tensors if x.is_floating_point()), torch.zeros(()))
        before = random_state()

        def run_model() -> None:
            with _ModelSites(self, run):
                self.model(*args, **kwargs)

        if self.decisions.sums_within is None:
            run_model()
        else:
            run.summed = run_summed(run_model, self.decisions.sums_within)
        run.is_random = run.draws or has_drawn(before)


def run_of(trace: Trace) -> Run:
    """Return what the traced run of a ``Joint`` found."""
    joint = trace.program.model
    assert isinstance(joint, Joint) and joint.run is not None
    return joint.run
