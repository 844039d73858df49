"""Independent answers in float64 NumPy, which share no code with the library."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

Profile = Callable[[np.ndarray], np.ndarray]  # A similarity, as a function of distance.


class Rule(NamedTuple):
    """A quadrature rule, whose weights include the squared quality."""

    nodes: np.ndarray
    weights: np.ndarray

    def matrix(self, profile: Profile) -> np.ndarray:
        """A matrix with the eigenvalues of the kernel."""
        return self.weighted(profile(cdist(self.nodes, self.nodes)))

    def weighted(self, values: np.ndarray) -> np.ndarray:
        return values * np.sqrt(np.outer(self.weights, self.weights))


def box(low: float, high: float, count: int = 40, dim: int = 2) -> Rule:
    """The Gauss-Legendre rule with ``count`` nodes on each axis."""
    ticks, weights = np.polynomial.legendre.leggauss(count)
    half = (high - low) / 2
    index = np.array(list(itertools.product(range(count), repeat=dim)))
    return Rule((low + half * (ticks + 1))[index], (half * weights)[index].prod(1))


def bell() -> Rule:
    """The rule of the standard Gaussian quality in the plane."""
    nodes, weights = box(-4, 4)
    return Rule(nodes, weights * np.exp(-(nodes**2).sum(1)))


def gaussian(scale: float) -> Profile:
    return lambda r: np.exp(-((r / scale) ** 2) / 2)


def matern(scale: float) -> Profile:
    """Of order 3/2."""
    return lambda r: (1 + 3**0.5 * r / scale) * np.exp(-(3**0.5) * r / scale)


def log_normalizer(values: np.ndarray, k: int | None) -> float:
    """log e_k of these eigenvalues, or log Π(1 + λ) if k is None."""
    if k is None:
        return np.log1p(values).sum()
    sums = np.eye(k + 1)[0]
    for value in values / values.max():
        sums[1:] += value * sums[:-1]
    return np.log(sums[k]) + k * np.log(values.max())


def moments(matrix: np.ndarray, f: np.ndarray, k: int | None) -> tuple[float, float]:
    """The mean and variance of Σ f(x), from the normaliser of the kernel weighted by exp(t f)."""

    def cumulant(t: float) -> float:
        root = np.exp(t * f / 2)
        return log_normalizer(np.linalg.eigvalsh(root[:, None] * matrix * root), k)

    step = 0.01 / np.abs(f).max()
    low, middle, high = map(cumulant, (-step, 0, step))
    return (high - low) / (2 * step), (high - 2 * middle + low) / step**2


def slope(function: Callable[[float], float], at: float) -> float:
    return (function(1.005 * at) - function(0.995 * at)) / (0.01 * at)


def mean_log_det(sets: np.ndarray, profile: Profile) -> float:
    distances = np.linalg.norm(sets[:, :, None] - sets[:, None], axis=-1)
    return np.linalg.slogdet(profile(distances))[1].mean()


def count_variance(intensity: float, alpha: float, side: float) -> float:
    """The variance of the number of points in a square, under the spatial model ``Gauss``."""
    t = 2**0.5 * side / alpha
    pairs = alpha**2 / 2 * (np.pi**0.5 * t * special.erf(t) + np.expm1(-t * t))
    return intensity * side**2 - (intensity * pairs) ** 2


def spatial_log_likelihood(points: np.ndarray, intensity: float, alpha: float) -> float:
    """Of ``Gauss`` on the unit square, whose marginal kernel K is a product over the two axes."""
    rule, profile = box(0, 1, 256, dim=1), gaussian(alpha / 2**0.5)
    values, vectors = np.linalg.eigh(rule.matrix(profile))
    is_kept = values > 1e-6 * values[-1]
    values, vectors = values[is_kept], vectors[:, is_kept] * np.sqrt(rule.weights)[:, None]
    first, second = (profile(cdist(x[:, None], rule.nodes)) @ vectors / values for x in points.T)
    functions = (first[:, :, None] * second[:, None]).reshape(len(points), -1)
    products = intensity * np.outer(values, values).ravel()
    # L = K + K² / (1 - K), and the second term needs far fewer eigenfunctions than the first.
    matrix = intensity * profile(cdist(points, points))
    matrix += functions * (products**2 / (1 - products)) @ functions.T
    return np.linalg.slogdet(matrix)[1] + np.log1p(-products).sum()


def greedy_shortfall(items: np.ndarray, chosen: np.ndarray, profile: Profile) -> float:
    """The most by which a pick's residual falls short of the largest, as a share of that."""
    cross = profile(cdist(items[chosen], items))
    explained = np.linalg.solve(np.linalg.cholesky(cross[:, chosen]), cross) ** 2
    residuals = 1 - np.cumsum(explained, 0) + explained
    return (1 - residuals[np.arange(len(chosen)), chosen] / residuals.max(1)).max()


def mixture_gap(data: np.ndarray, repulsion: float) -> tuple[float, float]:
    """The posterior mean and variance of |μ₁ - μ₂| under ``RepulsiveMixture(2, repulsion)``.

    It sums over every labelling of the standardised ``data``, and over a grid of both means. The
    weights and the variances are integrated out in closed form.
    """
    means = np.linspace(-5, 5, 201)
    labels = np.array(list(itertools.product([0, 1], repeat=len(data))))
    counts = labels.sum(1, keepdims=True)
    shapes = 2 + counts / 2
    logs = special.gammaln(counts + 1 / 3) + special.gammaln(shapes) - means**2 / 2
    one = np.exp(logs - shapes * np.log1p(labels @ (data[:, None] - means) ** 2 / 2))
    gaps = np.abs(means[:, None] - means)
    # In reverse order, the labellings are each other's complements.
    density = one.T @ one[::-1] * -np.expm1(-2 * gaps**2 / repulsion)
    mean = np.average(gaps, weights=density)
    return mean, np.average((gaps - mean) ** 2, weights=density)
