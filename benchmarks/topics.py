"""LDA with 20 topics on the Associated Press corpus, beside scikit-learn's batch LDA."""

import resource
import statistics
import sys
import time
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.common import in_fresh_process, load, serve

TOPICS, VOCABULARY, DOCUMENTS, HELD_OUT = 20, 10_473, 2246, 200
Tokens = NDArray[np.int64]


def perplexity(topics: NDArray[np.float64], doc: Tokens, word: Tokens) -> float:
    """Of half the tokens of each document, with its proportions fitted by EM to the other half."""
    seen = np.random.default_rng(0).random(len(doc)) < 0.5
    proportions = np.full((doc.max() + 1, TOPICS), 1 / TOPICS)
    for _ in range(100):
        shares = proportions[doc[seen]] * topics.T[word[seen]]
        counts = np.full_like(proportions, 1 / TOPICS)
        np.add.at(counts, doc[seen], shares / shares.sum(1, keepdims=True))
        proportions = counts / counts.sum(1, keepdims=True)
    return float(np.exp(-np.log((proportions[doc[~seen]] * topics.T[word[~seen]]).sum(1)).mean()))


def fit_cvi(doc: Tokens, word: Tokens, seed: int, correlated: bool = False) -> tuple[float, Any]:
    import torch

    from examples import correlated_topics, topic_model
    from pyro_cvi import CVI, AutoNatural

    torch.manual_seed(seed)
    start = time.perf_counter()
    model = (correlated_topics if correlated else topic_model).model
    guide = AutoNatural(model, families=correlated_topics.ESTIMATED if correlated else None)
    CVI(model, guide, expectation="laplace" if correlated else "auto").fit(
        torch.tensor(doc), torch.tensor(word), int(doc.max()) + 1, VOCABULARY, TOPICS
    )
    return time.perf_counter() - start, guide.marginal("phi").mean.double().numpy()


def fit_sklearn(doc: Tokens, word: Tokens, seed: int) -> tuple[float, Any]:
    from scipy.sparse import csr_matrix
    from sklearn.decomposition import LatentDirichletAllocation

    counts = csr_matrix((np.ones(len(doc)), (doc, word)), shape=(doc.max() + 1, VOCABULARY))
    start = time.perf_counter()
    topics = (
        LatentDirichletAllocation(TOPICS, max_iter=20, random_state=seed).fit(counts).components_
    )
    return time.perf_counter() - start, topics / topics.sum(1, keepdims=True)


def run(contender: str, seed: int, held_out: int) -> dict[str, float]:
    corpus = load("ap")
    doc, word = (
        np.repeat(corpus[key].astype(np.int64), corpus["count"]) for key in ("doc", "word")
    )
    doc = np.random.default_rng(0).permutation(DOCUMENTS)[doc]
    train = doc >= held_out
    correlated = partial(fit_cvi, correlated=True)
    fits = {"CVI": fit_cvi, "correlated": correlated, "scikit-learn": fit_sklearn}
    seconds, topics = fits[contender](doc[train] - held_out, word[train], seed)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    score = {"perplexity": perplexity(topics, doc[~train], word[~train])} if held_out else {}
    return {"seconds": seconds, "MB": megabytes, **score}


def main() -> None:
    load("ap")
    for held_out, seeds in ((HELD_OUT, 3), (0, 1)):
        for contender in ("CVI", "scikit-learn"):
            runs = [
                in_fresh_process(
                    "benchmarks.topics", contender=contender, seed=seed, held_out=held_out
                )
                for seed in range(seeds)
            ]
            figures = (
                f"{key} {statistics.median(run[key] for run in runs):.1f} "
                f"{[round(run[key]) for run in runs]}"
                for key in runs[0]
            )
            print(f"{held_out} documents held out, {contender}:", *figures, flush=True)


if __name__ == "__main__":
    serve(run) if sys.argv[1:] else main()
