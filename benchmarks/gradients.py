"""Variance and cost of the two estimators of d E[Σ 1/(1 + x²)] / d(similarity scale)."""

from collections.abc import Iterator

import jax
import numpy as np

import contdpp_jax as cd
from benchmarks.common import duration, gaussian_kernel, print_table, steady


def measure(dim: int, k: int, rank: int, draws: int, pathwise: bool) -> list[str]:
    def total(x: jax.Array) -> jax.Array:
        return (1 / (1 + x**2)).sum((-1, -2))

    @jax.jit
    @jax.grad
    def gradient(scale: float, key: jax.Array) -> jax.Array:
        process = cd.KDPP(cd.spectral(gaussian_kernel(dim, scale), rank), k)
        if pathwise:
            return total(process.sample(key, (draws,))).mean()
        return cd.expectation(key, total, process, draws)

    keys = jax.random.split(jax.random.key(0), 60)
    seconds = steady(lambda: gradient(0.5, keys[0]), 3)[0] / draws
    values = np.array([gradient(0.5, key) for key in keys])
    spread = values.std(ddof=1) * draws**0.5
    estimate = f"{values.mean():.2f} ± {values.std(ddof=1) / len(keys) ** 0.5:.2f}"
    return [estimate, f"{spread:.2g}", duration(seconds), duration(seconds * spread**2)]


def rows() -> Iterator[list[str]]:
    for dim, k, rank, draws in [(1, 5, 24, 100), (2, 3, 66, 20)]:
        yield [f"d = {dim}, k = {k}, rank {rank}", "pathwise", *measure(dim, k, rank, draws, True)]
        yield ["", "score", *measure(dim, k, rank, 500, False)]


if __name__ == "__main__":
    print_table(
        ["Case", "Estimator", "Estimate", "SD of a draw", "Time a draw", "Variance × time"], rows()
    )
