"""Wang and Blei (2013): Variational inference in nonconjugate models."""

import statistics
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor
from torch.nn import functional

from benchmarks.common import in_fresh_process, load
from benchmarks.papers import protocol
from benchmarks.papers.page import Figure
from benchmarks.papers.protocol import fit, logistic
from benchmarks.topics import DOCUMENTS, TOPICS, VOCABULARY
from examples import correlated_topics, hierarchical_logistic, topic_model

METHODS = ("laplace", "delta")
Scores = tuple[float, float, float]  # accuracy in percent, mean log predictive, seconds


def scores(logits: Tensor, y: Tensor, seconds: float) -> Scores:
    """At the posterior mean, as in the paper."""
    accuracy = 100 * ((logits > 0) == y).double().mean().item()
    return accuracy, functional.logsigmoid((2 * y - 1) * logits).mean().item(), seconds


def figures(name: str, runs: Sequence[Scores], paper: Sequence[str]) -> Iterator[Figure]:
    accuracies, logs, seconds = zip(*runs, strict=True)
    yield Figure(f"accuracy in %, {name}", paper[0], accuracies, seconds, True, len(runs), 1)
    yield Figure(f"log predictive, {name}", paper[1], logs, (), True, len(runs), 3)


def multilabel(name: str, has_bias: bool, *paper: Sequence[str]) -> Iterator[Figure]:
    x, y = protocol.all_rows(name)
    x = functional.pad(x, (int(has_bias), 0), value=1.0)
    fold = protocol.shuffled(len(x), 0) % 5
    for method, printed in zip(METHODS, paper, strict=True):
        runs = []
        for test in (fold == number for number in range(5)):
            fits = [fit(logistic, x[~test], label, expectation=method) for label in y[~test].T]
            w = torch.stack([own.guide.marginal("w").mean for own in fits], -1)
            runs.append(
                scores(x[test] @ w, y[test], statistics.median(own.seconds for own in fits))
            )
        yield from figures(method, runs, printed)


def school_weights(
    kind: str, method: str, x: Tensor, group: Tensor, y: Tensor
) -> tuple[Tensor, float]:
    groups, size = int(group.max()) + 1, x.shape[1]
    model: Any = hierarchical_logistic.model
    if kind == "pooled":
        own = fit(logistic, x, y, expectation=method)
        return own.guide.marginal("w").mean.expand(groups, size), own.seconds
    families = {"mean": dist.Delta, "precision": dist.Delta}
    if kind == "separate":
        model = poutine.condition(model, {"mean": torch.zeros(size), "precision": torch.eye(size)})
        families = {}
    arguments = x, group, y, groups, size + 100.0, 0.01
    own = fit(model, *arguments, guide={"families": families}, expectation=method, tol=0.05)
    return own.guide.marginal("w").mean, own.seconds


def school() -> Iterator[Figure]:
    x, score = protocol.all_rows("school")
    x, y = functional.pad(x, (1, 0), value=1.0), (score > score.median()).double()
    group = torch.tensor(load("school")["group"]).long()
    tests = [protocol.shuffled(len(x), seed) % 4 == 0 for seed in range(10)]
    paper = {
        "hierarchical": (("71.9", "-0.549"), ("71.9", "-0.559")),
        "pooled": (("71.3", "-0.557"), ("71.3", "-0.557")),
        "separate": (("70.8", "-0.569"), ("70.8", "-0.571")),
    }
    logs = {}
    for kind, both in paper.items():
        for method, printed in zip(METHODS, both, strict=True):
            runs = []
            for test in tests:
                w, seconds = school_weights(kind, method, x[~test], group[~test], y[~test])
                runs.append(scores((x * w[group]).sum(-1)[test], y[test], seconds))
            logs[kind, method] = torch.tensor(runs)[:, 1]
            yield from figures(f"{kind}, {method}", runs, printed)
    for first, second in (("hierarchical", "pooled"), ("pooled", "separate")):
        gains = (logs[first, "laplace"] - logs[second, "laplace"]).tolist()
        yield Figure(f"log predictive, {first} less {second}", "", gains, digits=4)


def held_out_likelihood(method: str, seed: int) -> tuple[float, float]:
    """For each word of the second halves of a fifth of the documents, given their first halves."""
    corpus = {key: torch.tensor(load("ap")[key]).long() for key in ("doc", "word", "count")}
    doc, word = (corpus[key].repeat_interleave(corpus["count"]) for key in ("doc", "word"))
    doc, held = protocol.shuffled(DOCUMENTS, seed)[doc], DOCUMENTS // 5
    train, is_first = doc >= held, protocol.shuffled(len(doc), seed) % 2 == 0
    is_lda = method == "LDA"
    model = topic_model.model if is_lda else correlated_topics.model
    options = {"expectation": "auto" if is_lda else method}
    arguments = doc[train] - held, word[train], DOCUMENTS - held, VOCABULARY, TOPICS
    families = {} if is_lda else correlated_topics.ESTIMATED
    own = fit(model, *arguments, guide={"families": families}, **options)
    shared = {name: own.guide.marginal(name).mean for name in families or ["phi"]}
    seen, unseen = ~train & is_first, ~train & ~is_first
    arguments = doc[seen], word[seen], held, VOCABULARY, TOPICS
    theta = (
        fit(poutine.condition(model, shared), *arguments, **options).guide.marginal("theta").mean
    )
    proportions = theta if is_lda else theta.softmax(-1)
    chances = (proportions[doc[unseen]] * shared["phi"].T[word[unseen]]).sum(-1)
    return chances.log().mean().item(), own.seconds


def topics() -> Iterator[Figure]:
    logs = {}
    for method in ("LDA", *METHODS):
        logs[method], seconds = zip(
            *(held_out_likelihood(method, x) for x in range(3)), strict=True
        )
        name = method if method == "LDA" else f"correlated, {method}"
        yield Figure(f"log predictive for each word, {name}", "", logs[method], seconds, digits=3)
    gains = (torch.tensor(logs["laplace"]) - torch.tensor(logs["LDA"])).tolist()
    yield Figure("the same, laplace less LDA", "", gains, digits=3)


def topics_cost() -> Iterator[Figure]:
    lda, correlated = (
        in_fresh_process("benchmarks.topics", contender=name, seed=0, held_out=0)
        for name in ("CVI", "correlated")
    )
    ratio = correlated["seconds"] / lda["seconds"]
    yield Figure("time over our LDA's", "", [ratio], [correlated["seconds"]], digits=1)
    yield Figure("peak memory in MB", "", [correlated["MB"]])


ROWS = {
    "yeast": partial(multilabel, "yeast", True, ("80.1", "-0.449"), ("80.2", "-0.450")),
    "scene": partial(multilabel, "scene", False, ("89.4", "-0.259"), ("89.5", "-0.265")),
    "school": school,
    "ap": topics,
    "ap-cost": topics_cost,
}
