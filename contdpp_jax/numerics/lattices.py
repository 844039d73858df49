"""Evenly spread points in the unit cube of one to three dimensions, as NumPy constants."""

import functools

import numpy as np


@functools.cache
def lattice(count: int, dim: int) -> np.ndarray:
    """Return a lattice of ``count`` points as two halves, ``(2, count / 2, dim)``.

    Point i is i (1, a, a²) / count, modulo 1. So each axis alone has evenly spaced values, and a
    smooth peak is integrated as well as on a square grid. The even points are a lattice too, and so
    are the odd ones. Of many values of a, the one taken has the least worst-case error over
    smooth periodic functions, in the whole and in its halves.
    """

    def points(a: int) -> np.ndarray:
        return np.arange(count)[:, None] * (a ** np.arange(dim) % count) % count

    def worst_error(a: int) -> float:
        u = points(a) / count
        terms = (1 + 2 * np.pi**2 * (u * u - u + 1 / 6)).prod(1) - 1
        return terms.mean() * terms[::2].mean()

    tried = np.random.default_rng(0).permutation(np.arange(1, count // 2, 2))[:256]
    best = (points(min(tried, key=worst_error)) + 0.5) / count
    return np.stack([best[::2], best[1::2]])


def sequences(count: int, dim: int) -> np.ndarray:
    """Return two unrelated sequences, ``(2, count, dim)``, whose first points are well spread.

    Each takes steps of one vector, modulo 1, whose entries are the powers of an algebraic number.
    """
    roots = {1: (1.6180340, 2.4142136), 2: (1.3247180, 1.4655712), 3: (1.2207441, 1.3802776)}
    strides = np.array(roots[dim])[:, None] ** -np.arange(1.0, dim + 1)
    return np.clip((0.5 + np.arange(1, count + 1)[:, None] * strides[:, None]) % 1, 1e-5, 1 - 1e-5)
