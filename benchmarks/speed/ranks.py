"""The large regression on two ranks of one thread each, beside one such process."""

import json
import os
import statistics
import subprocess
import sys

import pyro
import torch
from torch import distributed

from benchmarks.papers.protocol import logistic
from benchmarks.speed import large
from benchmarks.speed.timing import seconds
from pyro_cvi import CVI, AutoNatural

FITS = 5


def measure(kind: str, device: str) -> None:
    """As one of torchrun's ranks."""
    if device == "cuda":
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    distributed.init_process_group("nccl" if device == "cuda" else "gloo")
    rank, count = distributed.get_rank(), distributed.get_world_size()
    x, y = (each.tensor_split(count)[rank].to(device, copy=True) for each in large.data(kind))
    times, results = [], []
    for _ in range(1 + FITS):
        pyro.clear_param_store()
        plate = "rows" if count > 1 else None
        cvi = CVI(logistic, AutoNatural(logistic), progress=False, sharded_plate=plate)
        distributed.barrier()
        times.append(seconds(lambda cvi=cvi: results.append(cvi.fit(x, y, large.PRECISION))))
    if not rank:
        found = {"time": statistics.median(times[1:]), "loss": results[-1].loss}
        sent = {x: getattr(cvi._ranks, x, 0) / results[-1].steps for x in ("bytes_sent", "calls")}
        print(json.dumps(found | sent | {"steps": results[-1].steps}))
    distributed.destroy_process_group()


def _launched(count: int, kind: str, device: str) -> dict[str, float]:
    options = ["--standalone", "--local-addr=127.0.0.1", f"--nproc-per-node={count}"]
    command = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        *options,
        "-m",
        __name__,
        kind,
        device,
    ]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


def main(device: str) -> None:
    for kind in large.KINDS:
        rounds = [[_launched(count, kind, device) for count in (1, 2)] for _ in range(3)]
        one, two = (
            statistics.median(x["time"] for x in runs) for runs in zip(*rounds, strict=True)
        )
        print(f"{kind}: {one:.3f} s on one, {two:.3f} s on two, {one / two:.2f} times faster")
        print(*rounds[-1], sep="\n", flush=True)


if __name__ == "__main__":
    measure(*sys.argv[1:])
