"""Priors on positive values that Pyro has no class for."""

from benchmarks.applied.backend import Array, Backend, Distribution


def folded_t(b: Backend, degrees: float, scale: float) -> Distribution:
    return b.dist.FoldedDistribution(b.dist.StudentT(degrees, 0.0, scale))


def truncated_normal(b: Backend, name: str, centres: list[float], scales: list[float]) -> Array:
    """Sample Normals that are restricted to be positive.

    Up to a constant, the log density is a HalfNormal's plus ``x * centre / scale**2``.
    """
    centre, scale = b.xp.asarray(centres), b.xp.asarray(scales)
    x = b.sample(name, b.dist.HalfNormal(scale).to_event(1))
    b.factor(f"{name}_tilt", (x * centre / scale**2).sum(-1))
    return x
