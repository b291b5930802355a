"""A network with a Bayesian last layer, in Pyro's module style, on any number of ranks.

    python examples/module_style.py
    torchrun --standalone --nproc-per-node 2 examples/module_style.py

The last layer takes CVI's steps inside the loss module, and Adam trains the network below it. The
module adds up the ranks, for the gradients too, so it is not wrapped in DistributedDataParallel.
"""

import argparse
import os

import pyro
import pyro.distributions as dist
import torch
from pyro.nn import PyroModule
from torch import Tensor, distributed, nn

import pyro_cvi

ROWS, FEATURES = 2000, 16


class Classifier(PyroModule):
    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Sequential(nn.Linear(2, FEATURES), nn.Tanh())

    def forward(self, x: Tensor, y: Tensor) -> None:
        w = pyro.sample("w", dist.Normal(x.new_zeros(FEATURES), 1.0).to_event(1))
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Bernoulli(logits=self.features(x) @ w), obs=y)


def train(steps: int) -> None:
    is_sharded = distributed.is_initialized()
    rank, ranks = (distributed.get_rank(), distributed.get_world_size()) if is_sharded else (0, 1)
    torch.manual_seed(0)  # the same data on every rank, of which each takes its own rows
    x = torch.randn(ROWS, 2)
    y = (x.norm(dim=1) < 1.2).float()
    shard = x[rank::ranks], y[rank::ranks]

    model = Classifier()
    guide = pyro_cvi.AutoNatural(model)
    loss_fn = pyro_cvi.ELBO(sharded_plate="rows" if is_sharded else None)(model, guide)
    loss_fn(*shard)
    optimizer = torch.optim.Adam(loss_fn.parameters(), lr=0.05)
    for _ in range(steps):
        optimizer.zero_grad()
        loss = loss_fn(*shard)
        loss.backward()
        optimizer.step()

    if rank == 0:
        is_right = (model.features(x) @ guide.median()["w"] > 0) == y
        print(f"loss {loss.item():.1f}, accuracy: {100 * is_right.float().mean():.1f}%")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=60)
    options = parser.parse_args()
    if "LOCAL_RANK" in os.environ:
        distributed.init_process_group("gloo")
    with pyro.settings.context(module_local_params=True):
        train(options.steps)
    if distributed.is_initialized():
        distributed.destroy_process_group()


if __name__ == "__main__":
    main()
