"""The five families from SciPy's special functions, and quadrature on unions of boxes."""

import math

import numpy as np
from scipy import interpolate, linalg, special
from scipy.spatial.distance import cdist

import contdpp_jax as cd

SHAPES = {"Gauss": (), "Matern": (0.5,), "Cauchy": (0.75,), "Bessel": (0.0,), "PowerExp": (5.0,)}
SQUARE = cd.spatial.Window.box([0, 0], [1, 1])
HOLED = cd.spatial.Window(
    [[[0, 0], [1, 0], [1, 1], [0, 1]], [[0.25, 0.4], [0.75, 0.4], [0.75, 0.7], [0.25, 0.7]]]
)
HOLED_BOXES = [
    ([0, 0], [1, 0.4]),
    ([0, 0.7], [1, 1]),
    ([0, 0.4], [0.25, 0.7]),
    ([0.75, 0.4], [1, 0.7]),
]


class Truth:
    """A model whose φ(0) is ``fill``."""

    def __init__(self, family, intensity, fill, dim=2, shape=None):
        self.family, self.intensity, self.dim, self.alpha = family, intensity, dim, 1.0
        self.shape = SHAPES[family] if shape is None else (shape,)
        self.alpha = (fill / self.spectrum(np.array(1e-30))) ** (1 / dim)

    def model(self):
        return getattr(cd.spatial, self.family)(self.intensity, self.alpha, *self.shape)

    def spectrum(self, frequency):
        d, u, (s, *_), gamma = self.dim, self.alpha * frequency, (*self.shape, 0), special.gamma
        y = 2 * np.pi * u
        if self.family == "Gauss":
            value = np.pi ** (d / 2) * np.exp(-y * y / 4)
        elif self.family == "Matern":
            value = (
                gamma(s + d / 2) / gamma(s) * (4 * np.pi) ** (d / 2) / (1 + y * y) ** (s + d / 2)
            )
        elif self.family == "Cauchy":
            value = np.pi ** (d / 2) * 2 ** (1 - s) / gamma(s + d / 2) * y**s * special.kv(s, y)
        elif self.family == "Bessel":
            a = (s + d) / 2
            value = (y * y < 4 * a) * np.abs(1 - np.minimum(y * y / 4 / a, 1)) ** (s / 2)
            value = value * (np.pi / a) ** (d / 2) * gamma(a + 1) / gamma(s / 2 + 1)
        else:
            value = gamma(d / 2 + 1) / np.pi ** (d / 2) / gamma(d / s + 1) * np.exp(-(u**s))
        return self.intensity * self.alpha**d * value

    def correlation(self, r):
        d, t, (s, *_) = self.dim, np.maximum(r / self.alpha, 1e-12), (*self.shape, 0)
        if self.family == "Gauss":
            return np.exp(-t * t)
        if self.family == "Matern":
            return 2 ** (1 - s) / special.gamma(s) * t**s * special.kv(s, t)
        if self.family == "Cauchy":
            return (1 + t * t) ** -(s + d / 2)
        if self.family == "Bessel":
            return special.hyp0f1((s + d) / 2 + 1, -(s + d) / 2 * t * t)
        frequencies, volumes = self.shells(40 ** (1 / s) / self.alpha)
        return self.transform(volumes * self.spectrum(frequencies), frequencies, r) / self.intensity

    def tabulated(self, r):
        """``correlation``, for many distances."""
        radii = np.linspace(0, np.max(r) ** 0.5, 1500) ** 2
        return interpolate.CubicSpline(radii, self.correlation(radii))(r)

    def shells(self, highest):
        if self.family == "Bessel":
            highest = ((self.shape[0] + self.dim) / 2) ** 0.5 / np.pi / self.alpha
        x, w = rule([([0], [highest])], highest / max(4000, 2 * highest), 8)
        return x[:, 0], w * 2 * np.pi ** (self.dim / 2) / math.gamma(self.dim / 2) * x[:, 0] ** (
            self.dim - 1
        )

    def transform(self, masses, frequencies, r):
        wave = [np.cos, special.j0, lambda y: np.sinc(y / np.pi)][self.dim - 1]
        return wave(2 * np.pi * np.multiply.outer(r, frequencies)) @ masses

    def moments(self, boxes, step, f, trend=None):
        """The mean and the variance of Σ f(x)."""
        x, w = rule(boxes, step, 4)
        w = w * self.intensity * (1 if trend is None else trend(x.T))
        return w @ f(x), w @ f(x) ** 2 - (w * f(x)) @ self.tabulated(cdist(x, x)) ** 2 @ (w * f(x))

    def log_prob(self, points, boxes, step, trend=None):
        """By Gauss nodes ``step`` apart. What they cannot resolve is taken as a power series
        if there is a trend, and always as if the window had no edge.
        """
        x, w = rule(boxes, step)
        frequencies, volumes = self.shells(6 / step)
        whole = self.spectrum(frequencies)
        part = whole * np.exp(-((frequencies * step / 0.3) ** 8))
        part = whole if self.family == "Bessel" else part  # The nodes resolve all its band.
        longest = np.linalg.norm(np.ptp(x, axis=0)) + step
        radii = np.linspace(0, longest, max(1500, round(4 * longest / step)))

        def kernel(values, a, b):
            felt = np.abs(values) > 1e-12
            table = self.transform((volumes * values)[felt], frequencies[felt], radii)
            return interpolate.CubicSpline(radii, table)(cdist(a, b))

        t, at = (np.ones(len(a)) if trend is None else trend(a.T) for a in (x, points))
        root = np.sqrt(w * t)
        factor = linalg.cholesky(np.eye(len(x)) - root[:, None] * kernel(part, x, x) * root, True)
        across = linalg.solve_triangular(
            factor, root[:, None] * kernel(part, x, points), lower=True
        )
        if trend is None:
            rest = kernel(whole**2 / (1 - whole) - part**2 / (1 - part), points, points)
            void = w.sum() * volumes @ (np.log1p(-whole) + whole - np.log1p(-part) - part)
        else:
            rest = void = 0
            for k in range(2, 7):
                powers = whole**k - part**k
                rest += np.outer(at, at) ** ((k - 1) / 2) * kernel(powers, points, points)
                void -= (w @ t**k) * volumes @ powers / k
        matrix = self.intensity * self.tabulated(cdist(points, points)) + across.T @ across + rest
        void += 2 * np.log(np.diag(factor)).sum() - w @ t * (self.intensity - volumes @ part)
        return void + np.linalg.slogdet(matrix)[1] + np.log(at).sum()


def rule(boxes, step, order=None):
    """Gauss nodes about ``step`` apart: one rule across each box, or panels of ``order``."""

    def along(low, high):
        count = math.ceil((high - low) / step)
        panels = math.ceil(count / order) if order else 1
        nodes, weights = np.polynomial.legendre.leggauss(order or count + 2)
        width = (high - low) / panels
        x = low + width * (np.arange(panels)[:, None] + (nodes + 1) / 2)
        return x.ravel(), np.tile(weights * width / 2, panels)

    def product(ticks):
        return np.stack(np.meshgrid(*ticks, indexing="ij"), -1).reshape(-1, len(ticks))

    axes = [list(zip(*map(along, low, high), strict=True)) for low, high in boxes]
    return np.vstack([product(x) for x, _ in axes]), np.hstack(
        [product(w).prod(1) for _, w in axes]
    )


def clustered(seed=0):
    """Twenty clumps of five points in the unit square."""
    rng = np.random.default_rng(seed)
    return ((rng.random((20, 1, 2)) + 0.03 * rng.normal(size=(20, 5, 2))) % 1).reshape(-1, 2)
