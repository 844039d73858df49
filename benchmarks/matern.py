"""A Matérn similarity of a general order, beside the closed form of order 3/2."""

import functools
from collections.abc import Iterator

import jax
import numpy as np

import contdpp_jax as cd
from benchmarks.common import duration, print_table, steady

POINTS = np.random.default_rng(0).random((400, 2))


def rows() -> Iterator[list[str]]:
    for precision in ("float32", "float64"):
        with jax.enable_x64(precision == "float64"):
            times = []
            for nu in (1.5, 2.0):
                kernel = cd.Kernel(cd.quality.Uniform([0, 0], 1), cd.similarity.Matern(0.2, nu))
                matrix = jax.jit(cd.Kernel.matrix)
                times.append(steady(functools.partial(matrix, kernel, POINTS, POINTS), 50)[0])
        yield [precision, *map(duration, times), f"{times[1] / times[0]:.1f}×"]


if __name__ == "__main__":
    print_table(["A 400 × 400 matrix", "ν = 3/2", "ν = 2", "Ratio"], rows())
