"""Logistic regression from a DataLoader, on any device and any number of ranks, with checkpoints.

    python examples/training_script.py --device cuda --checkpoint run.pt
    torchrun --standalone --nproc-per-node 2 examples/training_script.py --checkpoint run.pt

Run it again with more --epochs, and it goes on from the checkpoint.
"""

import argparse
import os
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor, distributed
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, TensorDataset

from pyro_cvi import CVI, AutoNatural

ROWS, COLUMNS = 20_000, 10


def model(x: Tensor, y: Tensor, shard_size: int) -> None:
    w = pyro.sample("w", dist.Normal(x.new_zeros(x.shape[1]), 1.0).to_event(1))
    # The batch stands for this rank's shard, and CVI adds up the ranks.
    with pyro.plate("rows", len(x)), poutine.scale(scale=shard_size / len(x)):
        pyro.sample("y", dist.Bernoulli(logits=x @ w), obs=y)


def simulated() -> tuple[TensorDataset, Tensor]:
    generator = torch.Generator().manual_seed(0)  # the same on every rank
    x, weights = torch.randn(ROWS, COLUMNS, generator=generator), torch.linspace(-1, 1, COLUMNS)
    return TensorDataset(x, torch.bernoulli((x @ weights).sigmoid(), generator=generator)), weights


def train(device: torch.device, epochs: int, batch_size: int, checkpoint: Path | None) -> None:
    is_sharded = distributed.is_initialized()
    rank, ranks = (distributed.get_rank(), distributed.get_world_size()) if is_sharded else (0, 1)
    dataset, truth = simulated()
    # Without drop_last it would repeat rows. With it, every rank has as many batches.
    sampler: DistributedSampler[int] = DistributedSampler(dataset, ranks, rank, drop_last=True)
    loader = DataLoader(dataset, None, sampler=BatchSampler(sampler, batch_size, False))

    guide = AutoNatural(model)
    cvi, done = CVI(model, guide, sharded_plate="rows" if is_sharded else None), 0
    if checkpoint and checkpoint.exists():
        saved = torch.load(checkpoint, map_location=device, weights_only=True)
        cvi.load_state_dict(saved["cvi"])
        done = saved["epochs"]

    for epoch in range(done, epochs):
        sampler.set_epoch(epoch)
        losses = [cvi.step(x.to(device), y.to(device), len(sampler)) for x, y in loader]
        if rank:  # no latent is in the plate, so all ranks hold the same state
            continue
        error = (guide.marginal("w").mean.cpu() - truth).abs().max()
        print(f"epoch {epoch}: loss {sum(losses) / len(losses):.1f}, largest error {error:.4f}")
        if checkpoint:
            partial = checkpoint.with_suffix(".partial")  # so that a crash spoils no checkpoint
            torch.save({"cvi": cvi.state_dict(), "epochs": epoch + 1}, partial)
            partial.replace(checkpoint)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--batch-size", type=int, default=1000)
    parser.add_argument("--checkpoint", type=Path)
    options = parser.parse_args(arguments)
    if "LOCAL_RANK" in os.environ:
        if options.device.type == "cuda":
            options.device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
            torch.cuda.set_device(options.device)
        distributed.init_process_group("nccl" if options.device.type == "cuda" else "gloo")
    train(**vars(options))
    if distributed.is_initialized():
        distributed.destroy_process_group()


if __name__ == "__main__":
    main()
