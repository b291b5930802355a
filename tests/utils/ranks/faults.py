"""Things that go wrong on rank 1 alone, and what rank 0 must then be told."""

import pyro
import pyro.distributions as dist
import torch

from pyro_cvi import CVI, AutoNatural
from tests.helpers import normal_vector
from tests.utils.ranks.cases import logistic_data, logistic_model, observe


def sharded(model, group):
    return CVI(model, AutoNatural(model), sharded_plate="rows", process_group=group)


def a_label_outside_the_support(is_faulty, group):
    x, y = logistic_data()
    sharded(logistic_model, group).fit(x, y + is_faulty)


def nan_without_validation(is_faulty, group):
    x, y = logistic_data()
    x[0] = torch.nan if is_faulty else 0
    with pyro.validation_enabled(False):
        sharded(logistic_model, group).fit(x, y)


def an_interrupt(is_faulty, group):
    def rate(step):
        if is_faulty and step == 2:
            raise KeyboardInterrupt
        return 0.5

    options = {"sharded_plate": "rows", "process_group": group, "step_size": rate}
    CVI(logistic_model, AutoNatural(logistic_model), **options).fit(*logistic_data())


def a_prior_from_the_shard(is_faulty, group):
    def model(x, y):
        observe(dist.Bernoulli(logits=x @ normal_vector("w", 4, x.std())), y)

    x, y = logistic_data()
    sharded(model, group).step(x[is_faulty:], y[is_faulty:])


def other_columns(is_faulty, group):
    x, y = logistic_data()
    sharded(logistic_model, group).step(x[:, is_faulty:], y)


def another_call(is_faulty, group):
    cvi = sharded(logistic_model, group)
    (cvi.explain if is_faulty else cvi.step)(*logistic_data())


def a_misnamed_plate(is_faulty, group):
    options = {"sharded_plate": "data", "process_group": group}
    CVI(logistic_model, AutoNatural(logistic_model), **options).step(*logistic_data())


def a_sum_over_local_latents(is_faulty, group):
    def model():
        with pyro.plate("rows", 5):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("total", dist.Normal(z.sum(), 1.0), obs=torch.tensor(1.0))

    sharded(model, group).step()


def a_parameter_for_each_row(is_faulty, group):
    def model():
        with pyro.plate("rows", 5):
            pyro.sample("z", dist.Normal(pyro.param("own", torch.zeros(5), event_dim=0), 1.0))

    sharded(model, group).step()


def a_site_left_to_the_optimizer(is_faulty, group):
    def guide(x, y):
        loc = pyro.param("loc", torch.zeros(4))
        pyro.sample("w", dist.Laplace(loc, 1.0).to_event(1))

    CVI(logistic_model, guide, sharded_plate="rows", process_group=group).step(*logistic_data())


MESSAGES = {
    a_site_left_to_the_optimizer: "UnsupportedError: sharded_plate needs .* 'w' is a Laplace",
    a_label_outside_the_support: "ModelError: Rank 1 failed with .*site 'y'",
    nan_without_validation: "NumericalError: .*site 'y' on rank 1 is not finite",
    an_interrupt: "RankError: Rank 1 failed with KeyboardInterrupt",
    a_prior_from_the_shard: "ModelError: Site 'w' is outside the sharded plate 'rows', but its",
    other_columns: "ModelError: Site 'w' is outside",
    another_call: "RankError: The ranks have parted ways",
    a_misnamed_plate: "OptionError: sharded_plate='data'.*The plates are: rows",
    a_sum_over_local_latents: "UnsupportedError: Site 'total' .* reads z",
    a_parameter_for_each_row: "UnsupportedError: The parameter 'own'",
}
