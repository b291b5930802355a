"""Compare our loss with Pyro's on a model for each operation in torch's own table of samples.

``python -m tests.torch_operations START STEP SAMPLES`` takes every STEP-th operation from START,
with up to SAMPLES of its sample inputs. Each sample is spelled in a random way, and is given its
first argument by each kind of latent. Importing the table changes torch's global settings, so the
tests run this in a process of its own.
"""

import collections
import contextlib
import itertools
import math
import random
import sys
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Trace_ELBO
from torch.testing._internal.common_methods_invocations import op_db

from pyro_cvi import CVI, AutoNatural
from tests.helpers import log_joint, pyro_loss

MOST_ELEMENTS, SD, STATES = 130, 0.05, 3
# Under a Gaussian their squares have no expectation, however rarely a draw comes near a pole.
WITH_POLES = {"digamma", "polygamma", "special.polygamma"}


def respelled(value, chance):
    """The same argument as a NumPy scalar, a 0-d tensor, an array, a range or a list."""
    if type(value) is int:
        return chance.choice([int, np.int64, np.int32, torch.tensor])(value)
    if type(value) is float:
        return chance.choice([float, np.float64, torch.tensor])(value)
    if type(value) in (tuple, list):
        return chance.choice([tuple, list])(respelled(each, chance) for each in value)
    if isinstance(value, torch.Tensor) and value.dtype == torch.long and chance.random() < 0.5:
        return value.numpy()
    return value


def by_keyword(op, args, kwargs, chance):
    """With the last positional arguments passed by the names that a schema gives them."""
    schemas = torch._C._jit_get_schemas_for_operator(f"aten::{op.aten_name or op.name}")
    if not schemas or not args:
        return args, kwargs
    names = [each.name for each in chance.choice(schemas).arguments[1:]]
    kept = chance.randrange(len(args))
    return args[:kept], dict(zip(names[kept:], args[kept:], strict=False)) | kwargs


def variants(op):
    found = [op.op, op.method_variant, op.operator_variant, *(alias.op for alias in op.aliases)]
    if op.inplace_variant:
        found.append(lambda x, *args, **kwargs: op.inplace_variant(x * 1, *args, **kwargs))
    return [each for each in found if each]


def flat(result):
    """All the real numbers in an operation's results."""
    results = result if isinstance(result, (tuple, list)) else [result]
    parts = (torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for x in results)
    return torch.cat([part.reshape(-1).double() for part in parts])


def edits_its_input(op, sample):
    with contextlib.suppress(Exception):
        op.op(copy := sample.input.clone(), *sample.args, **sample.kwargs)
    return copy._version > 0


def spelled(op, sample, chance):
    """A function of the first argument, in a random spelling that torch accepts; else None."""
    plain = op.op, tuple(sample.args), dict(sample.kwargs)
    edits, trials = edits_its_input(op, sample), []
    for _ in range(6):
        args = tuple(respelled(each, chance) for each in sample.args)
        kwargs = {name: respelled(each, chance) for name, each in sample.kwargs.items()}
        if chance.random() < 0.5:
            args, kwargs = by_keyword(op, args, kwargs, chance)
        trials.append((chance.choice(variants(op)), args, kwargs))
    for variant, args, kwargs in [*trials, plain]:

        def function(x, variant=variant, args=args, kwargs=kwargs):
            # Pyro would score the edited draw, if the operation edited the latent itself.
            return flat(variant(x * 1 if edits else x, *args, **kwargs))

        try:
            if is_well_behaved(function, sample.input):
                return function
        except Exception:
            continue
    return None


def is_well_behaved(function, centre):
    """Whether it is repeatable, and stays moderate wherever the latents may be."""
    points = [centre + scale * SD * torch.randn_like(centre) for scale in [0, *[1, 3, 6] * 12]]
    points += [centre + sign * 8 * SD for sign in (1, -1)]
    results = [function(point.clone()) for point in points]
    is_moderate = all(len(x) == len(results[0]) > 0 and x.abs().max() < 300 for x in results)
    # SVI needs a gradient, or else a result that has none.
    result = function(centre.clone().requires_grad_() + 0)
    if result.requires_grad:
        result.sum().backward()
    return is_moderate and torch.equal(results[0], function(centre.clone()))


def observe(function, x, y):
    pyro.sample("y", dist.Normal(function(x), 1.0).to_event(1), obs=y)


def under_a_guide(function, centre, y, is_point):
    def model():
        observe(function, pyro.sample("x", dist.Normal(centre, 1.0).to_event()), y)

    def guide():
        loc = pyro.param("loc", start)
        if is_point:
            pyro.sample("x", dist.Delta(loc).to_event())
        else:
            scale = pyro.param("scale", torch.full_like(centre, SD), dist.constraints.positive)
            pyro.sample("x", dist.Normal(loc, scale).to_event())

    start = centre + SD * torch.randn_like(centre)
    cvi = CVI(model, guide, None, Trace_ELBO(), num_samples=None if is_point else 256)
    expected, error = pyro_loss(model, guide, particles=2 if is_point else 100)
    # A point is a very narrow Gaussian to the engine.
    return cvi, cvi.evaluate_loss(), expected, 6 * error + 1e-3 * (1 + abs(expected))


def under_a_choice(function, centre, y):
    table = centre + SD * torch.randn(STATES, *centre.shape)

    def model():
        observe(function, table[pyro.sample("z", dist.Categorical(torch.ones(STATES)))], y)

    joints = torch.stack([log_joint(model, {"z": z}) for z in torch.arange(STATES)])
    cvi = CVI(model, AutoNatural(model))
    is_sampled = cvi.explain()["y"].kind == "sampled"
    tolerance = 1e-4 + is_sampled * 0.15 * joints.std().item()
    return cvi, cvi.fit().loss, -joints.logsumexp(0).item(), tolerance


KINDS = {
    "point": lambda *args: under_a_guide(*args, is_point=True),
    "normal": lambda *args: under_a_guide(*args, is_point=False),
    "discrete": under_a_choice,
}


def outcome(kind, function, centre):
    pyro.clear_param_store()
    y = function(centre.clone())
    try:
        cvi, found, expected, tolerance = KINDS[kind](function, centre, y + torch.randn_like(y))
    except Exception as error:
        return "crashed", repr(error)[:200]
    if not math.isclose(found, expected, abs_tol=tolerance):
        return "wrong", f"{found} against {expected} ± {tolerance}"
    corrections = cvi._driver.engine.analysis.checker.corrections.values()
    causes = [each.cause for each in corrections if each.reruns]
    return ("corrected", causes[0]) if causes else ("equal", "")


def usable_samples(op):
    if torch.float64 not in op.supported_dtypes("cpu") or op.has_nondeterministic_output:
        return []
    if op.name in WITH_POLES:
        return []
    samples = list(itertools.islice(op.sample_inputs("cpu", torch.float64), 60))
    return [
        each
        for each in samples
        if type(each.input) is torch.Tensor
        and each.input.dtype == torch.float64
        and each.input.layout == torch.strided
        and 0 < each.input.numel() <= MOST_ELEMENTS
        and each.input.isfinite().all()
    ]


def main(start, step, count):
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    totals = collections.Counter()
    for op in op_db[start::step]:
        chance, samples = random.Random(op.full_name), usable_samples(op)
        for number, sample in enumerate(chance.sample(samples, min(count, len(samples)))):
            pyro.set_rng_seed(number)
            sample.input = sample.input.contiguous()
            if (function := spelled(op, sample, chance)) is None:
                continue
            for kind in KINDS:
                result, detail = outcome(kind, function, sample.input)
                totals[result] += 1
                if detail:
                    print(
                        f"{result}: {op.full_name}, sample {number}, {kind}: {detail}", flush=True
                    )
    print(dict(totals))
    return totals["crashed"] + totals["wrong"] or not totals["equal"]


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
