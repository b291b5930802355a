"""A logistic regression in the shape of covtype, beside scikit-learn's point estimate."""

import statistics
import warnings
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from benchmarks.common import in_fresh_process, serve
from benchmarks.papers.protocol import logistic
from benchmarks.speed.memory import seconds_and_bytes
from pyro_cvi import CVI, AutoNatural

ROWS, PRECISION = 290_506, 0.002
KINDS = ("like covtype", "independent")
# Each has the loosest of these tolerances that comes within 1 nat of the mode.
SOLVERS, TOLERANCES = ("newton-cholesky", "lbfgs", "newton-cg"), (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)


def data(kind: str, rows: int = ROWS) -> tuple[Tensor, Tensor]:
    """Covtype has 10 correlated measurements in [0, 1], and 4 and 40 uneven categories."""
    torch.manual_seed(0)
    if kind == "independent":
        x = torch.randn(rows, 54)
        return x, torch.bernoulli((x @ torch.randn(54) / 4).sigmoid())
    x = torch.zeros(rows, 54)
    x[:, :10] = (torch.randn(rows, 10) @ (torch.eye(10) + torch.randn(10, 10) / 3) / 2).sigmoid()
    for start, count in ((10, 4), (14, 40)):
        chosen = torch.multinomial(1 / torch.arange(1.0, count + 1), rows, replacement=True)
        x[:, start:].scatter_(1, chosen[:, None], 1.0)
    logits = x @ torch.cat([2 * torch.randn(10), torch.randn(44) / 2])
    return x, torch.bernoulli((logits - logits.mean()).sigmoid())


def measure(kind: str, solver: str, tol: float = 0.0, device: str = "cpu") -> dict[str, float]:
    """Each contender first fits a few rows, so that neither pays for loading its code."""
    from sklearn.linear_model import LogisticRegression

    x, y = (each.to(device) for each in data(kind))
    found: dict[str, Any] = {}

    def fit(rows: int = ROWS) -> None:
        if solver == "CVI":
            guide = AutoNatural(model := lambda x, y: logistic(x, y, PRECISION))
            result = CVI(model, guide, progress=False).fit(x[:rows], y[:rows])
            found.update(w=guide.marginal("w").mean, steps=result.steps)
            return
        options = {"C": 1 / PRECISION, "fit_intercept": False, "max_iter": 2000, "tol": tol}
        peer = LogisticRegression(solver=solver, **options).fit(x[:rows].numpy(), y[:rows].numpy())
        found.update(w=torch.from_numpy(peer.coef_[0]), steps=int(peer.n_iter_[0]))

    warnings.simplefilter("ignore")
    fit(5000)
    time, extra = seconds_and_bytes(fit, device)
    w = found["w"].double()
    misfit = functional.softplus((1 - 2 * y) * (x.double() @ w)).sum() + PRECISION / 2 * w @ w
    return {
        "time": time,
        "extra": extra / x.nbytes,
        "misfit": misfit.item(),
        "steps": found["steps"],
    }


def main(device: str) -> None:
    for kind in KINDS:

        def run(kind: str = kind, **settings: Any) -> Any:
            return in_fresh_process(__name__, kind=kind, **settings)

        goal = run(solver=SOLVERS[0], tol=1e-7)["misfit"] + 1
        contenders: list[dict[str, Any]] = [{"solver": "CVI", "device": device}]
        for solver in SOLVERS:
            enough = (x for x in TOLERANCES if run(solver=solver, tol=x)["misfit"] < goal)
            contenders += [{"solver": solver, "tol": tol}] if (tol := next(enough, None)) else []
        rounds = [[run(**own) for own in contenders] for _ in range(3)]
        own = [
            {key: statistics.median(run[key] for run in runs) for key in runs[0]}
            for runs in zip(*rounds, strict=True)
        ]
        fastest = min(each["time"] for each in own[1:])
        for settings, each in zip(contenders, own, strict=True):
            print(
                f"{kind}, {settings}: {each['time']:.3f} s, {each['time'] / fastest:.2f} times the "
                f"fastest peer, {each['steps']} steps, {each['extra']:.2f} times the data's memory",
                flush=True,
            )


if __name__ == "__main__":
    serve(measure)
