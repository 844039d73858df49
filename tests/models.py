"""Kernels with no spectrum, each beside a NumPy twin and a quadrature rule of its own."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions
from scipy import special, stats

import contdpp_jax as cd
from tests import oracles

Q, S = cd.quality, cd.similarity


def distances(x, y):
    return np.linalg.norm(x[..., :, None, :] - y[..., None, :, :], axis=-1)


def matern(r, nu):
    if nu == 1.5:  # Much faster than the Bessel function.
        return (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)
    t = np.sqrt(2 * nu) * np.where(r == 0, 1, r)
    log = (1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(t) + np.log(special.kve(nu, t))
    return np.where(r == 0, 1, np.exp(log - t))


def radial(nu):
    return lambda x, y, s: matern(distances(x, y) / s, nu)


def rule(low, high, panels):
    """Gauss-Legendre nodes and weights on a box, 8 to a panel on each axis."""
    box = cd.Kernel(Q.Uniform(low, high), S.Gaussian(1.0))
    return oracles.grid(box, 8 * panels)


def weighted(square, low, high, panels):
    x, w = rule(low, high, panels)
    return x[square(x) > 0], (w * square(x))[square(x) > 0]


def bend(x, xp=jnp):
    return xp.stack([xp.sin(2 * x[..., 0]), x[..., 0] ** 2], axis=-1)


def damped(scale, x, y):
    return (1 + x[0] * y[0]) * jnp.exp(-(((x[0] - y[0]) / scale) ** 2))


class Matern32(S.Similarity):
    """As a user would write it, with a square root whose slope at 0 is infinite."""

    scale: jax.Array

    def __call__(self, x, y):
        r = jnp.sqrt(3 * jnp.sum((x - y) ** 2, axis=-1)) / self.scale
        return (1 + r) * jnp.exp(-r)


class Model(NamedTuple):
    quality: Callable  # Of nothing.
    similarity: Callable  # Of a scale.
    twin: Callable  # k(x, y, scale) in NumPy.
    measure: Callable  # Nodes, and their weights times q².
    scale: float

    def kernel(self, scale=None, log_amplitude=0.0):
        scale = self.scale if scale is None else scale
        return cd.Kernel(self.quality(), self.similarity(scale), log_amplitude)

    def matrix(self, x, y, scale=None, given=None):
        k = functools.partial(self.twin, s=scale or self.scale)
        if given is None:
            return k(x, y)
        return k(x, y) - k(x, given) @ np.linalg.inv(k(given, given)) @ k(given, y)

    def operator(self, scale=None, given=None, log_amplitude=0.0):
        """The nodes, and the matrix whose eigenvalues are L's."""
        x, w = self.measure()
        root = np.sqrt(w * np.exp(log_amplitude))
        return x, root[:, None] * self.matrix(x, x, scale, given) * root

    def log_normalizer(self, k, **options):
        return oracles.log_normalizer(np.linalg.eigvalsh(self.operator(**options)[1]), k)

    def features(self, **options):
        x, matrix = self.operator(**options)
        values, vectors = np.linalg.eigh(matrix)
        return x, vectors * np.sqrt(np.maximum(values, 0))

    def moments(self, k, f=oracles.bump, **options):
        x, features = self.features(**options)
        return oracles.moments(features, np.ones(len(x)), f(x), k)

    def mean_score(self, k, **options):
        """E of ``score``, which is the slope of the log normaliser."""
        up, down = (self.log_normalizer(k, scale=self.scale * f, **options) for f in NUDGES)
        return (up - down) / np.diff(np.log(NUDGES[::-1]))[0]

    def score(self, points, mask, given=None):
        """∂ log det L_X / ∂ log scale: of all statistics, the one that feels the scale most."""
        points, pairs = np.asarray(points, float), mask[:, :, None] & mask[:, None]
        matrices = (self.matrix(points, points, self.scale * f, given) for f in NUDGES)
        up, down = (np.linalg.slogdet(np.where(pairs, m, np.eye(m.shape[1])))[1] for m in matrices)
        return (up - down) / np.diff(np.log(NUDGES[::-1]))[0]


NUDGES = (1.001, 0.999)
PIXELS = np.array([[1.0, 0.0, 2.0], [4.0, 2.0, 0.0], [0.5, 3.0, 1.0]])
FRAME = [[0, 0], [3, 0], [3, 3], [0, 3]], [[1, 1], [2, 1], [2, 2], [1, 2], [1, 1]]


def bell(x):
    return np.exp(-(x**2).sum(-1))


def marked_rule():
    """Angles in [0, 2), beside a category whose two values have the weights 1 and 3."""
    x, w = rule(0.0, 2.0, 12)
    return np.block([[x, 0 * x], [x, 0 * x + 1]]), np.r_[w, 3 * w]


def marked_twin(x, y, s):
    angles, marks = (distances(x[..., i : i + 1], y[..., i : i + 1]) for i in range(2))
    return np.exp(-2 * (np.sin(np.pi * angles / 2) / s) ** 2) * (0.7 + 0.5 * (marks == 0))


MODELS = {
    "composed": Model(
        lambda: Q.Product(Q.Uniform(0.0, 2.0), Q.Points([0, 1], [1, 3])),
        lambda s: S.Periodic(s, 2.0).on(0) * (0.7 + 0.5 * S.Equal().on(1)),
        marked_twin,
        marked_rule,
        0.7,
    ),
    "Matern": Model(
        lambda: Q.Uniform([0, 0], 1), S.Matern, radial(1.5), lambda: rule([0, 0], 1, 4), 0.25
    ),
    "Matern-any": Model(
        lambda: Q.Gaussian(0.0, 1.0),
        lambda s: S.Matern(s, nu=0.9),
        radial(0.9),
        lambda: weighted(bell, -4.5, 4.5, 50),
        0.8,
    ),
    "RationalQuadratic": Model(
        lambda: Q.Uniform(-1.0, 2.0),
        lambda s: S.RationalQuadratic(s, 0.7),
        lambda x, y, s: (1 + (distances(x, y) / s) ** 2 / 1.4) ** -0.7,
        lambda: rule(-1.0, 2.0, 12),
        0.5,
    ),
    "Warped": Model(
        lambda: Q.Uniform(-1.0, 1.5),
        lambda s: S.Warped(S.Gaussian(s), bend),
        lambda x, y, s: np.exp(-((distances(bend(x, np), bend(y, np)) / s) ** 2) / 2),
        lambda: rule(-1.0, 1.5, 12),
        0.6,
    ),
    "Function": Model(
        lambda: Q.Uniform(0.0, 1.0),
        lambda s: S.Function(jax.tree_util.Partial(damped, s), bound=2.0),
        lambda x, y, s: (1 + x @ np.swapaxes(y, -1, -2)) * np.exp(-((distances(x, y) / s) ** 2)),
        lambda: rule(0.0, 1.0, 12),
        0.2,
    ),
    "Weighted": Model(
        lambda: Q.Weighted(Q.Gaussian(0.0, 1.0), lambda x: 1.5 * jnp.sin(2 * x[0]), 1.5),
        S.Matern,
        radial(1.5),
        lambda: weighted(lambda x: bell(x) * np.exp(1.5 * np.sin(2 * x[:, 0])), -4.5, 4.5, 30),
        0.5,
    ),
    "Density": Model(
        lambda: Q.Density(distributions.Beta(2.0, 5.0)),
        S.Matern,
        radial(1.5),
        lambda: weighted(lambda x: stats.beta.pdf(x[:, 0], 2, 5), 0.0, 1.0, 20),
        0.15,
    ),
    "Image": Model(
        lambda: Q.Image(PIXELS, [0, -1], [3, 2]),
        S.Matern,
        radial(1.5),
        lambda: weighted(
            lambda x: PIXELS[tuple((x + np.array([0, 1])).astype(int).T)], [0, -1], [3, 2], 3
        ),
        0.9,
    ),
    "Polygon": Model(
        lambda: Q.Polygon(*FRAME),
        S.Matern,
        radial(1.5),
        lambda: weighted(lambda x: 1.0 * (np.abs(x - 1.5).max(1) > 0.5), [0, 0], 3, 3),
        0.8,
    ),
    "subclass": Model(
        lambda: Q.Gaussian(0.0, 1.0),
        Matern32,
        radial(1.5),
        lambda: weighted(bell, -4.5, 4.5, 30),
        0.6,
    ),
    "Polynomial": Model(
        lambda: Q.Gaussian(0.0, 1.0),
        lambda s: S.Warped(S.Polynomial(4, 1.0), jax.tree_util.Partial(jnp.multiply, 1 / s)),
        lambda x, y, s: (1 + x @ np.swapaxes(y, -1, -2) / s**2) ** 4,
        lambda: weighted(bell, -6.0, 6.0, 12),
        1.0,
    ),
}
