"""Say in plain words what ``refine`` has done, and whether its result can be trusted."""

from collections.abc import Mapping

from pyro_cvi.compiler.planning.reasons import listed
from pyro_cvi.fitting.initialization.restarts import Rival
from pyro_cvi.posterior.diagnostics.importance import Diagnosis
from pyro_cvi.posterior.hyperparameters import MOST_HYPERPARAMETERS, Hyperparameters
from pyro_cvi.posterior.refinement.sample import ENOUGH_DRAWS, Method, Sample

# Another optimum whose loss is higher by more than this holds about a thousandth of the mass.
_NEGLIGIBLE_GAP = 7.0
# The relative standard errors of an sd that are put up with. The second is a hyperparameter's in
# unconstrained space, where every scale that may be near zero has a long tail.
_MOST_SD_ERROR, _MOST_TAIL_ERROR = 0.1, 0.14


def _what_was_done(sample: Sample, names: tuple[str, ...]) -> str:
    over = f"over {', '.join(names)}" if names else "over all latents, finding no hyperparameter,"
    if sample.method is Method.FIT:
        return f"refine could not integrate {over.rstrip(',')}, so these are the fit's own draws."
    where = f"at {sample.nodes} nodes" if sample.nodes else "jointly"
    how = {
        Method.NODES: "but could not correct the Gaussian at each",
        Method.WEIGHTS: "with importance weights",
        Method.CHAINS: "with Hamiltonian moves, since importance weights were too uneven",
    }[sample.method]
    return f"refine integrated {over} {where}, {how}."


def _why_unreliable(sample: Sample, hyperparameters: Hyperparameters) -> str:
    if sample.method is Method.FIT:
        cause = "Their sds are too small, as the fit's are."
    elif sample.method is Method.NODES:
        cause = "The result is likely better than the fit, but nothing has confirmed that."
    elif sample.worth < ENOUGH_DRAWS:
        cause = f"Only {sample.worth:.0f} draws are effective, so it may be worse than the fit."
    else:
        cause = "The draws may miss a part of the posterior, so it may be worse than the fit."
    if hyperparameters.too_many:
        cause += (
            f" There are too many scales in {listed(hyperparameters.too_many)}: refine integrates "
            f"over at most {MOST_HYPERPARAMETERS} hyperparameters."
        )
    return cause + " Use MCMC for these error bars."


def _sign_of_modes(sample: Sample, rival: Rival | None) -> str:
    """Return a sentence that says why the posterior seems to have several modes, or else ""."""
    if rival is not None and rival.gap < _NEGLIGIBLE_GAP:
        return (
            f"The posterior has several modes, and this describes only one: at another optimum, "
            f"'{rival.site}' is {rival.distance:.3g} standard deviations away."
        )
    if sample.has_left_fit:
        return (
            "The draws have spread far beyond the fit's optimum. In a mixture or a factorization "
            "that is a sign of several modes, which the draws may cover unevenly."
        )
    return ""


def diagnosis_of_sample(
    sample: Sample,
    hyperparameters: Hyperparameters,
    sd_errors: Mapping[str, float],
    rival: Rival | None,
    is_mixture: bool,
) -> Diagnosis:
    """Return the diagnosis of a refined posterior.

    :param sd_errors: The relative standard error of each site's least certain sd.
    :param rival: Another optimum of the fit.
    :param is_mixture: Whether the model is a mixture or a factorization.
    """
    doubts = []
    heavy = {name: error for name, error in sd_errors.items() if error > _MOST_SD_ERROR}
    heavy |= {name: error for name, error in sample.tail_errors.items() if error > _MOST_TAIL_ERROR}
    if not sample.is_reliable:
        doubts.append(_why_unreliable(sample, hyperparameters))
    elif heavy:
        doubts.append(
            f"The tails of {listed(heavy)} are so long that the sds there are uncertain by "
            f"{max(heavy.values()):.0%}. Use their quantiles."
        )
    if sign := _sign_of_modes(sample, rival):
        doubts.append(sign)
    done = _what_was_done(sample, hyperparameters.chosen)
    if doubts:
        verdict = " ".join(["Unreliable:", done, *doubts])
    else:
        such_as = ", as with the components in another order," if is_mixture else ""
        verdict = f"Good: {done} Other modes{such_as} would not show here."
    return Diagnosis(sample.pareto_k, sample.log_evidence, sample.worth, not doubts, verdict)
