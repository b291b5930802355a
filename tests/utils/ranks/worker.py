"""One of three ranks: ``python -m tests.utils.ranks.worker folder rank``."""

import datetime
import os
import sys

import pyro
import torch
from torch import distributed

from tests.utils.ranks import cases, faults

EDGES = {2: (0, 70, 240), 3: (0, 35, 120, 240)}


def error_of(call, *args):
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    try:
        call(*args)
    except BaseException as error:
        return f"{type(error).__name__}: {error}"
    return "no error"


def main(folder, rank):
    torch.set_default_dtype(torch.float64)
    patience = datetime.timedelta(seconds=240)
    distributed.init_process_group(
        "gloo", f"file://{folder}/store", patience, world_size=3, rank=rank
    )
    pair, found = distributed.new_group([1, 2]), {}

    def run(every, count, own, group):
        rows = slice(*EDGES[count][own : own + 2])
        found.update(
            {(x.__name__, count): cases.run(x, rows, {"process_group": group}) for x in every}
        )

    run(cases.EXACT, 3, rank, None)
    if rank:
        # The faults come first, since the ranks must be able to go on after each.
        found |= {x.__name__: error_of(x, rank - 1, pair) for x in faults.MESSAGES}
        run([*cases.EXACT, *cases.ALSO_EXACT, *cases.NOISY], 2, rank - 1, pair)
    if rank == 1:
        cvi = faults.sharded(cases.logistic_model, pair)
        found["a death"] = error_of(cvi.fit, *cases.logistic_data())
    torch.save(found, f"{folder}/{rank}.pt")
    os._exit(0)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
