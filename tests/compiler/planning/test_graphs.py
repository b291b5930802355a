"""Models whose precision is a general sparse matrix, against the dense fit or dense algebra."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive

from pyro_cvi import CVI, AutoNatural
from pyro_cvi.compiler.planning import dissection, structures
from tests.guides.checkpoints.test_resuming import through_a_file
from tests.helpers import assert_close, fit, make, normal_vector, observe, pyro_loss

SIDE = 12
AREAS = SIDE**2


@pytest.fixture(autouse=True)
def small_problems_count_as_large(monkeypatch):
    """So that dense algebra can check them quickly."""
    monkeypatch.setattr(structures, "_CHEAP_STEP", 0)
    monkeypatch.setattr(structures, "_CHEAP_PER_COORDINATE", 0)
    monkeypatch.setattr(structures, "_LEAST_SAVING", 1e-3)


def neighbours():
    """The edges of a lattice whose cells are numbered at random."""
    cells = torch.randperm(AREAS, generator=torch.Generator().manual_seed(0)).view(SIDE, SIDE)
    first = torch.cat([cells[:-1].flatten(), cells[:, :-1].flatten()])
    return first, torch.cat([cells[1:].flatten(), cells[:, 1:].flatten()]), cells


def laplacian():
    first, second, _ = neighbours()
    differences = torch.eye(AREAS)[first] - torch.eye(AREAS)[second]
    return differences.T @ differences


def counts():
    across = torch.linspace(0, 4, SIDE)
    risk = torch.empty(AREAS).index_put((neighbours()[2],), across.sin()[:, None] * across.cos())
    return torch.poisson(6 * (risk + 0.2 * torch.randn(AREAS)).exp())


def by_edges(field):
    first, second, _ = neighbours()
    return (field[first] - field[second]).square().sum()


def by_inner_product(field):
    first, second, _ = neighbours()
    differences = field[first] - field[second]
    return -0.5 * differences @ differences * -2


ROUGHNESS = {
    "edges": by_edges,
    "inner product": by_inner_product,
    "sparse.mm": lambda field: field.dot(
        torch.sparse.mm(laplacian().to_sparse(), field[:, None])[:, 0]
    ),
    "dense matrix": lambda field: field @ laplacian() @ field,
    "sparse matrix": lambda field: (field * (laplacian().to_sparse() @ field)).sum(),
    "shifted": lambda field: (field - 1) @ (laplacian() @ (field + 2)),
}


def icar(y, roughness=by_edges, energy=None):
    tau, field = pyro.sample("tau", dist.Gamma(2.0, 0.5)), normal_vector("field", AREAS, 10.0)
    penalty = energy(tau, field) if energy else tau / 2 * roughness(field)
    pyro.factor("smooth", (AREAS - 1) / 2 * tau.log() - penalty)
    pyro.factor("centred", dist.Normal(0.0, 0.001 * AREAS).log_prob(field.sum()))
    observe(dist.Poisson((pyro.sample("level", dist.Normal(0.0, 5.0)) + field).exp()), y)


def dense_fit(monkeypatch, model, *args):
    with monkeypatch.context() as patch:
        patch.setattr(structures, "_CHEAP_STEP", float("inf"))
        result, guide, report = fit(model, *args)
    assert report["field"].structure in ("dense", "chain", "arrow")
    return result, guide.summary()


def assert_same_fit(result, guide, expected):
    assert_close(result.loss, expected[0].loss, 1e-5)
    for name, site in expected[1].items():
        assert_close(torch.stack(guide.summary()[name]), torch.stack(site), 2e-3, rtol=1e-3)


@pytest.mark.parametrize("spelling", ROUGHNESS)
def test_an_icar_in_any_spelling_has_the_dense_answer(spelling, monkeypatch):
    y = counts()
    expected = dense_fit(monkeypatch, icar, y)
    result, guide, report = fit(icar, y, ROUGHNESS[spelling])
    assert (report["field"].structure, report["field"].note) == ("sparse", "")
    assert report["smooth"].kind == report["tau"].kind == "conjugate"
    assert_same_fit(result, guide, expected)


@pytest.mark.parametrize(
    "energy",
    [
        lambda tau, field: 0.5 * tau * field @ laplacian() @ field,
        lambda tau, field: field @ (tau * laplacian()) @ field / 2,
        lambda tau, field: (field / tau.rsqrt()) @ laplacian() @ (tau.sqrt() * field) / 2,
        lambda tau, field: (0.5 * tau * field * (laplacian().to_sparse() @ field)).sum(),
    ],
)
def test_a_scale_may_stand_anywhere_in_a_quadratic_form(energy, monkeypatch):
    y = counts()
    expected = dense_fit(monkeypatch, icar, y)
    result, guide, report = fit(icar, y, None, energy)
    assert (report["field"].structure, report["tau"].kind) == ("sparse", "conjugate")
    assert_same_fit(result, guide, expected)


def by_products(field):
    first, second, _ = neighbours()
    return laplacian().diag() @ field.square(), (2 * field[first] * field[second]).sum()


@pytest.mark.parametrize("prior", ["proper", "Leroux"])
def test_a_latent_weight_on_a_sum_over_edges_keeps_the_field_sparse(prior):
    degrees = laplacian().diag()[:, None] if prior == "proper" else 1
    eigenvalues = torch.linalg.eigvals(laplacian() / degrees).real

    def model(y):
        tau, rho = pyro.sample("tau", dist.Gamma(2.0, 0.5)), pyro.sample("rho", dist.Beta(2.0, 2.0))
        field = normal_vector("field", AREAS, 10.0)
        if prior == "proper":
            own, between = by_products(field)
            energy = own - rho * between
        else:
            energy = rho * by_edges(field) + (1 - rho) * (field @ field)
        log_det = (tau * (1 - rho + rho * eigenvalues)).log().sum()
        pyro.factor("smooth", (log_det - tau * energy) / 2)
        observe(dist.Poisson(6 * field.exp()), y)

    y = counts()
    result, guide, report = fit(model, y)
    assert (report["field"].structure, report["smooth"].kind) == ("sparse", "quadrature")
    loss, error = pyro_loss(model, guide, y, particles=100)
    assert abs(result.loss - loss) < 4 * error and result.steps < 40


def test_a_residuals_inner_product_with_itself_is_conjugate():
    x, y = torch.randn(80, 3), torch.randn(80)

    def model():
        residuals = y - x @ normal_vector("w", 3)
        pyro.factor("y", -residuals @ residuals / 2)

    _, guide, report = fit(model)
    assert report["y"].kind == "conjugate"
    assert_close(guide.marginal("w").mean, torch.linalg.solve(x.T @ x + torch.eye(3), y @ x), 1e-6)


def test_flat_priors_are_made_proper_by_the_sum_alone():
    def model(y):
        flat = dist.ImproperUniform(dist.constraints.real, (), (AREAS + 1,))
        both = pyro.sample("field", flat)
        pyro.factor("prior", -by_edges(both[1:]) / 2 - both[1:].sum().square() / 2)
        observe(dist.Normal(both[0] + both[1:], 1.0), y)

    y = torch.randn(AREAS) + 3
    design = torch.cat([torch.ones(AREAS, 1), torch.eye(AREAS)], -1)
    precision = design.T @ design + torch.block_diag(torch.zeros(1, 1), laplacian() + 1)
    _, guide, report = fit(model, y)
    assert report["field"].structure == "sparse"
    assert_close(guide.marginal("field").mean, torch.linalg.solve(precision, y @ design), 1e-6)
    assert_close(guide.marginal("field").covariance_matrix, precision.inverse(), 1e-6)


def bym2(y):
    sd, share = pyro.sample("sd", dist.HalfNormal(1.0)), pyro.sample("share", dist.Beta(2.0, 2.0))
    field, own = normal_vector("field", AREAS, 10.0), normal_vector("own", AREAS)
    pyro.factor("smooth", -by_edges(field) / 2)
    pyro.factor("centred", dist.Normal(0.0, 0.001 * AREAS).log_prob(field.sum()))
    effect = sd * (share.sqrt() * field + (1 - share).sqrt() * own)
    observe(dist.Poisson((pyro.sample("level", dist.Normal(0.0, 5.0)) + effect).exp()), y)


def test_bym2_is_one_sparse_block_whose_loss_is_pyros(dtype):
    y = counts()
    result, guide, report = fit(bym2, y)
    assert report["field"].structure == "sparse" and len(report["field"].block) == 5
    assert result.steps < 40
    loss, error = pyro_loss(bym2, guide, y, particles=100)
    assert abs(result.loss - loss) < 4 * error


def test_space_by_time_with_a_sum_for_each_time(monkeypatch):
    def model(y):
        field = pyro.sample("field", dist.Normal(torch.zeros(3, AREAS), 5.0).to_event(2))
        pyro.factor("space", -sum(map(by_edges, field)))
        pyro.factor("time", dist.Normal(0.0, 0.3).log_prob(field.diff(dim=0)).sum())
        pyro.factor("centred", dist.Normal(0.0, 0.1).log_prob(field.sum(-1)).sum())
        observe(dist.Poisson(6 * field.flatten().exp()), y)

    y = torch.cat([counts(), counts(), counts()])
    expected = dense_fit(monkeypatch, model, y)
    result, guide, report = fit(model, y)
    assert report["field"].structure == "sparse"
    assert_same_fit(result, guide, expected)


def crossed_problem():
    first, second = torch.randint(90, (900,)), torch.randint(40, (900,))
    x = torch.randn(900, 2)
    logits = x[:, 0] + torch.randn(90)[first] + 0.7 * torch.randn(40)[second]

    def model():
        sds = pyro.sample("sds", dist.HalfNormal(torch.ones(2)).to_event(1))
        effects = normal_vector("field", 90, sds[0])[first] + normal_vector("b", 40, sds[1])[second]
        level = pyro.sample("level", dist.Normal(0.0, 5.0))
        observe(dist.Bernoulli(logits=level + x @ normal_vector("w", 2) + effects), y)

    y = torch.bernoulli(logits.sigmoid())
    return model


def test_crossed_effects(monkeypatch):
    model = crossed_problem()
    expected = dense_fit(monkeypatch, model)
    result, guide, report = fit(model)
    assert report["field"].structure == "sparse"
    assert_same_fit(result, guide, expected)


def test_where_fill_in_is_too_great_the_coefficients_keep_their_sds(monkeypatch):
    model = crossed_problem()
    exact, summary = dense_fit(monkeypatch, model)
    monkeypatch.setattr(dissection, "_MOST_PAIRS", 0)
    monkeypatch.setattr(structures, "MAX_DENSE", 10)
    monkeypatch.setattr(structures, "cheapest", lambda *_: None)
    monkeypatch.setattr("pyro_cvi.compiler.planning.arrangements._ENTRIES_PER_COORDINATE", 8)
    result, guide, report = fit(model)
    assert report["field"].structure == "iterative" and "independent" in report["field"].note
    assert 0 < result.loss - exact.loss < 3
    loss, error = pyro_loss(model, guide, particles=100)
    assert abs(result.loss - loss) < 4 * error
    for name in ("level", "w"):
        assert_close(guide.summary()[name].mean, summary[name].mean, 0.01)
        assert_close(guide.summary()[name].sd, summary[name].sd, 0, rtol=0.03)


def test_a_sparse_fit_resumes_from_a_checkpoint_and_predicts(float32):
    y = counts()
    cvi, _ = make(icar)
    for _ in range(5):
        cvi.step(y)
    saved = through_a_file(cvi.state_dict())
    losses = [cvi.step(y) for _ in range(3)]
    pyro.clear_param_store()
    guide = AutoNatural(icar)
    (resumed := CVI(icar, guide)).load_state_dict(saved)
    assert_close([resumed.step(y) for _ in range(3)], losses, 1e-2)
    draws = Predictive(icar, guide=guide, num_samples=20)(y)["field"]
    assert draws.sum(-1).abs().max() < 0.005 * AREAS


def test_a_learned_smoothness_maximizes_the_evidence():
    def model(y):
        tau = pyro.param("tau", torch.tensor(1.0), constraint=dist.constraints.positive)
        field = normal_vector("field", AREAS, 10.0)
        pyro.factor("smooth", (AREAS - 1) / 2 * tau.log() - tau / 2 * by_edges(field))
        observe(dist.Normal(field, 0.5), y)

    y = (counts() + 0.5).log()
    _, _, report = fit(model, y)
    assert report["field"].structure == "sparse"
    tau = pyro.param("tau").detach().requires_grad_()
    precision = tau * laplacian() + 4.01 * torch.eye(AREAS)
    evidence = (AREAS - 1) * tau.log() - precision.logdet() + 16 * y @ precision.inverse() @ y
    assert torch.autograd.grad(evidence, tau)[0].abs() < 0.05
