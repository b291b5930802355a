"""Problems that end in NotPSDError under NGD or Adam, in float32 and with every default."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.gp.models import stepping
from pyro_cvi import gp
from tests.gp.hard import CASES

STEPS, BATCH = 300, 500


def _loader(x: Any, y: Any) -> DataLoader:
    return DataLoader(TensorDataset(x, y), min(BATCH, len(x) // 4), shuffle=True)


def _loop(loss: Callable[..., Any], optimizers: list[Any], loader: DataLoader) -> None:
    step = stepping(loss, optimizers)
    for _ in range(max(1, STEPS // len(loader))):
        for batch in loader:
            step(*batch)


def _fit(mll: Any, x: Any, y: Any) -> bool:
    return gp.CVI(mll).fit(x, y).converged


def _fit_batches(mll: Any, x: Any, y: Any) -> bool:
    return gp.CVI(mll).fit(_loader(x, y)).converged


def _step(mll: Any, x: Any, y: Any) -> bool:
    adam = torch.optim.Adam(mll.parameters(), 0.1)
    _loop(gp.CVI(mll, adam).step, [adam], _loader(x, y))
    return True


def _ngd(mll: Any, x: Any, y: Any) -> bool:
    ngd = gpytorch.optim.NGD(mll.model.variational_parameters(), len(x), 0.1)
    adam = torch.optim.Adam([*mll.model.hyperparameters(), *mll.likelihood.parameters()], 0.1)
    _loop(lambda *batch: -mll(mll.model(batch[0]), batch[1]), [ngd, adam], _loader(x, y))
    return True


def _outcome(case: Callable[..., Any], train: Callable[..., bool]) -> str:
    torch.manual_seed(0)
    model, likelihood, x, y = case("natural" if train is _ngd else "cholesky")
    mll, start = gpytorch.mlls.VariationalELBO(likelihood, model, len(x)), time.perf_counter()
    try:
        note = "" if train(mll, x, y) else " unconverged"
        seconds = time.perf_counter() - start
        is_finite = model.eval()(x[::10]).variance.isfinite().all()
        loss = len(x) * gp.CVI(mll).evaluate_loss(x, y)
    except (RuntimeError, ValueError) as error:
        return type(error).__name__
    return f"{loss:.1f} in {seconds:.0f} s{note}" if is_finite else "not finite"


def main() -> None:
    warnings.simplefilter("ignore")
    print("case | fit(x, y) | fit(loader) | step and Adam | NGD and Adam")
    for name, case in CASES.items():
        outcomes = (_outcome(case, train) for train in (_fit, _fit_batches, _step, _ngd))
        print(name, *outcomes, sep=" | ", flush=True)
