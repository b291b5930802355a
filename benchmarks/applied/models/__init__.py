"""The models, after posteriordb's, with wide Normal priors where those have flat ones.

Each takes a backend and its data, and returns the quantities that are scored.
"""

from benchmarks.applied.backend import Model
from benchmarks.applied.models import curves, hierarchies, responses, series

MODELS: dict[str, Model] = {
    model.__name__: model
    for model in (
        series.garch11,
        series.hmm_example,
        series.hmm_drive_0,
        series.lotka_volterra,
        series.uk_drivers,
        series.prophet,
        hierarchies.eight_schools,
        hierarchies.eight_schools_centered,
        hierarchies.radon_mn_centered,
        hierarchies.radon_mn_noncentered,
        hierarchies.radon_all,
        responses.dogs,
        responses.wells_interaction,
        responses.seeds,
        responses.glmm_poisson,
        responses.glmm1,
        responses.capture_mh,
        responses.bym2,
        responses.irt_2pl,
        curves.dugongs,
        curves.accel_gp,
        curves.gp_pois_regr,
    )
}
