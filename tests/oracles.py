"""Independent answers in NumPy, and comparisons in standard errors.

A comparison fails beyond 4.5 standard errors: about 7 in a million for a right sampler.
"""

import itertools
import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest

import contdpp_jax as cd

LIMIT = 4.5
DATA = Path(os.environ.get("CONTDPP_DATA", Path(__file__).parents[2] / "shared" / "data"))
needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="CONTDPP_DATA names no folder of public data"
)
# Exact values, by one-dimensional quadrature and 150-digit Newton identities, good to about
# four digits (two or three for a DPP with a Laplacian similarity or a Cauchy quality).
REFERENCE = json.loads((Path(__file__).parent / "reference.json").read_text())


def table(name, columns=None):
    return np.loadtxt(DATA / f"{name}.csv", delimiter=",", skiprows=1, usecols=columns)


def approx(expected, **tolerances):
    """``pytest.approx`` of a number that JAX computed."""
    return pytest.approx(float(expected), **tolerances)


def make_kernel(quality="Gaussian", similarity="Gaussian", dim=1, scale=0.5, log_amplitude=0.0):
    if quality == "Uniform":
        q = cd.quality.Uniform(np.full(dim, -0.5), np.full(dim, 1.5))
    else:
        q = getattr(cd.quality, quality)(np.full(dim, 0.25), 1.0)
    if similarity == "Linear":
        k = cd.similarity.Linear()
    elif similarity == "Polynomial":
        k = cd.similarity.Polynomial(1 if quality == "Cauchy" else 3, 1.0)
    else:
        k = getattr(cd.similarity, similarity)(scale)
    return cd.Kernel(q, k, log_amplitude)


def decompose(name, kernel, rank):
    if name == "spectral":
        return cd.spectral(kernel, rank)
    return getattr(cd, name)(jax.random.key(0), kernel, rank)


def reference_kernel(name, log_amplitude=0.0):
    row = REFERENCE[name]
    (family, first, second), (other, *arguments) = row["quality"], row["similarity"]
    quality = getattr(cd.quality, family)(np.full(row["dim"], first), second)
    return cd.Kernel(quality, getattr(cd.similarity, other)(*arguments), log_amplitude)


def grid(kernel, nodes=None):
    """A tensor Gauss-Legendre rule over the quality's support: points and weights."""
    dim, q = kernel.dim, kernel.quality
    panels = (nodes or {1: 4000, 2: 192, 3: 48}[dim]) // 8
    t, w = np.polynomial.legendre.leggauss(8)
    if isinstance(q, cd.quality.Uniform):
        low, high = np.broadcast_arrays(np.atleast_1d(q.low), q.high)
        centre, scale, edges = (low + high) / 2, (high - low) / 2, np.linspace(-1, 1, panels + 1)
    else:
        reach = {"Gaussian": 6, "Laplacian": 24, "Cauchy": 1e4}.get(type(q).__name__, 20)
        centre = np.atleast_1d(q.loc)
        scale = np.sqrt(np.diag(q.cov)) if q.scale is None else np.broadcast_to(q.scale, (dim,))
        edges = np.sinh(np.linspace(-1, 1, panels + 1) * np.arcsinh(reach))
    half = np.diff(edges)[:, None] / 2
    u, w = (edges[:-1, None] + half * (1 + t)).ravel(), (half * w).ravel()
    points = np.stack(np.meshgrid(*[u] * dim, indexing="ij"), -1).reshape(-1, dim)
    weights = np.prod(np.meshgrid(*[w] * dim, indexing="ij"), axis=0).ravel()
    return centre + scale * points, weights * np.prod(scale)


def bump(x):
    """f(x) of the linear statistic S = Σ f(x)."""
    return (1 / (1 + np.asarray(x, float) ** 2)).sum(-1)


def bearing(x):
    """An f that feels a linear similarity's repulsion, which is between directions."""
    x = np.asarray(x, float)
    return x[..., 0] ** 2 / (x**2).sum(-1)


def statistic(points, mask=None, f=bump):
    return (f(points) * (1 if mask is None else np.asarray(mask))).sum(-1)


def log_normalizer(values, k):
    """log e_k, or log Π(1 + λ) if k is None."""
    values = np.maximum(values, 0)
    if k is None:
        return np.log1p(values).sum()
    e = np.eye(k + 1)[0]
    for value in values / values.max():
        e[1:] += value * e[:-1]
    return np.log(e[k]) + k * np.log(values.max())


def moments(features, weights, f, k):
    """Mean and variance of Σ f(x) for L = F Fᵀ, from the cumulant generating function."""

    def cumulant(t):
        root = features * np.sqrt(weights * np.exp(t * f))[:, None]
        return log_normalizer(np.linalg.eigvalsh(root.T @ root), k)

    h = 0.02 / max(np.abs(f).max(), 1)
    low, middle, high = map(cumulant, (-h, 0, h))
    return (high - low) / (2 * h), (high - 2 * middle + low) / h**2


def own_features(spectrum, x):
    scale = np.exp(np.asarray(spectrum.log_eigenvalues, float) / 2)
    return np.asarray(spectrum.eigenfunctions(x), float) * scale


def true_features(kernel, x):
    """F with L = F Fᵀ on the points ``x``."""
    values, vectors = np.linalg.eigh(np.asarray(kernel.matrix(x, x), float))
    return vectors * np.sqrt(np.maximum(values, 0))


def z_scores(values, mean, variance):
    """Errors of the mean and the variance. Rows are independent; a row may be a chain."""
    values = np.asarray(values, float).reshape(len(values), -1)
    rows = (values - mean).mean(1), ((values - mean) ** 2 - variance).mean(1)
    return np.array([r.mean() / r.std(ddof=1) * np.sqrt(len(r)) for r in rows])


def assert_law(values, mean, variance):
    z = z_scores(values, mean, variance)
    assert np.abs(z).max() < LIMIT, f"mean and variance are {z} standard errors off"


def without_repulsion(points, mask=None, f=bump):
    """The same points dealt out to sets at random: the same intensity, independent points."""
    rng = np.random.default_rng(0)
    points = np.asarray(points)
    flat = points.reshape(-1, points.shape[-1])
    if mask is None:
        return statistic(rng.permutation(flat).reshape(points.shape), f=f)
    values, shape = f(flat[np.ravel(mask)]), points.shape[:-2]
    owner = rng.integers(np.prod(shape), size=len(values))
    return np.bincount(owner, values, np.prod(shape)).reshape(shape)


def assert_repulsive_law(points, mask, mean, variance, f=bump):
    """The draws pass, and the same test rejects their i.i.d. counterpart."""
    assert_law(statistic(points, mask, f), mean, variance)
    assert np.abs(z_scores(without_repulsion(points, mask, f), mean, variance)).max() > LIMIT


def assert_own_law(process, draws, f=bump):
    """Against quadrature of the kernel that the process's spectrum stands for."""
    x, w = grid(process.spectrum.kernel)
    features, k = own_features(process.spectrum, x), getattr(process, "k", None)
    points, mask = draws if k is None else (draws, None)
    assert_repulsive_law(points, mask, *moments(features, w, f(x), k), f)
    if k is None:
        assert_law(np.sum(mask, -1), *moments(features, w, np.ones(len(x)), None))


def subsets(count, size=None):
    sizes = range(count + 1) if size is None else [size]
    return [s for n in sizes for s in itertools.combinations(range(count), n)]
