"""One component: its density, its prior, and its law given some rows.

Rows are the columns of a ``(d, n)`` array, so that the long axis vectorises. A matrix's density is
with respect to dX / |X|^((d + 1) / 2), which neither inverting nor scaling X changes.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from contdpp_jax.applications.mixtures import noise
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.checks import epsilon
from contdpp_jax.numerics.linalg import fold_last, inverse_root
from contdpp_jax.numerics.transforms import materialised

_FUSED = 4  # A product over so few terms is faster written out.
_CLEAR = 256
_LOG_2PI = math.log(2 * math.pi)


def times(a: Array, b: Array) -> Array:
    """The matrix product."""
    if len(b) > _FUSED:
        return a @ b
    return sum((a[:, i, None] * b[i][None] for i in range(1, len(b))), a[:, :1] * b[:1])


def squares(columns: Array) -> Array:
    """The squared length of each column."""
    return fold_last(jnp.add, columns.T**2)


def log_diagonal(matrix: Array) -> Array:
    """A triangular matrix's log determinant."""
    return jnp.log(jnp.diag(matrix)).sum()


def log_multigamma(freedom: Array, dim: int) -> Array:
    """Log Γ_d(freedom / 2)."""
    terms = materialised(gammaln((freedom - jnp.arange(dim, dtype=freedom.dtype)) / 2))
    return terms.sum() + dim * (dim - 1) / 4 * math.log(math.pi)


class Gaussian(NamedTuple):
    mean: Array
    root: Array  # precision = root rootᵀ
    log_det: Array  # of the root

    @staticmethod
    def of(mean: Array, covariance: Array) -> "Gaussian":
        root = materialised(inverse_root(covariance))
        return Gaussian(mean, root.T, log_diagonal(root))

    def precision(self) -> Array:
        return times(self.root, self.root.T)

    def covariance(self) -> Array:
        root = inverse_root(self.precision())
        return materialised(times(root.T, root))

    def is_resolved(self) -> Array:
        """Whether its narrowest direction stands clear of the rounding of its widest."""
        return (jnp.diag(self.covariance()) * squares(self.root.T) * _CLEAR * epsilon() < 1).all()

    def distances(self, columns: Array) -> Array:
        """Squared, and in its own metric."""
        return squares(times(self.root.T, columns - self.mean[:, None]))

    def log_density(self, columns: Array) -> Array:
        return self.log_det - (len(columns) * _LOG_2PI + self.distances(columns)) / 2


class Moments(NamedTuple):
    size: Array
    mean: Array
    scatter: Array

    @staticmethod
    def of(columns: Array, weights: Array) -> "Moments":
        weights = weights.astype(columns.dtype)
        count = weights.sum()
        mean = columns @ weights / jnp.where(count > 0, count, 1)
        offsets = columns - mean[:, None]
        return Moments(count, mean, (offsets * weights[None]) @ offsets.T)


class Wishart(NamedTuple):
    """Its mean is ``freedom`` times the inverse of ``rate``."""

    freedom: Array
    rate: Array

    def draw(self, seed: Array) -> tuple[Array, Array]:
        """Bartlett's root of a draw, and that root's log determinant. It leaves turns below -1."""
        dim, root = len(self.rate), inverse_root(self.rate)
        shapes = (self.freedom - jnp.arange(dim, dtype=root.dtype)) / 2
        logs = (streams.log_gammas(seed, shapes) + math.log(2)) / 2
        lower = jnp.tril(noise.normals(seed, -1, (dim, dim)), -1) + jnp.diag(jnp.exp(logs))
        return materialised(times(root.T, lower)), logs.sum() + log_diagonal(root)

    def log_density(self, root: Array, log_det: Array) -> Array:
        dim, trace = len(root), (times(self.rate, root) * root).sum()
        log_size = log_det - log_diagonal(inverse_root(self.rate)) - dim * math.log(2) / 2
        return self.freedom * log_size - trace / 2 - log_multigamma(self.freedom, dim)


class Prior(NamedTuple):
    """Of one component, without repulsion.

    ``rounding_variance`` is the variance that rounding hides in each column. Every row adds it to its
    component's scatter, so that tied rows cannot shrink a component to a point.
    """

    loc: Array
    variances: Array
    precision: Wishart
    blur: Array

    def log_density(self, one: Gaussian) -> Array:
        terms = _LOG_2PI + jnp.log(self.variances) + (one.mean - self.loc) ** 2 / self.variances
        return self.precision.log_density(one.root, one.log_det) - terms.sum() / 2

    def log_likelihood(self, one: Gaussian, columns: Array) -> Array:
        """Of each row."""
        return one.log_density(columns) - self.blur @ squares(one.root.T) / 2

    def conditional(self, seed: Array, rows: Moments, mean: Array) -> Gaussian:
        """A precision given ``mean``, and then a new mean given that precision."""
        offset = rows.mean - mean
        rows = rows._replace(scatter=rows.scatter + rows.size * jnp.outer(offset, offset))
        return self._draw(seed, rows, self._precision(rows, rows.size))

    def propose(self, seed: Array, rows: Moments) -> Gaussian:
        """A draw from nearly the posterior: the precision's law takes the mean's prior as flat."""
        return self._draw(seed, rows, self._precision(rows, jnp.maximum(rows.size - 1, 0)))

    def log_proposal(self, one: Gaussian, rows: Moments) -> Array:
        """The density of ``propose``."""
        centre, precision, root = self._mean(rows, one.precision())
        offset, law = one.mean - centre, self._precision(rows, jnp.maximum(rows.size - 1, 0))
        spread = len(offset) * _LOG_2PI + (precision * jnp.outer(offset, offset)).sum()
        return law.log_density(one.root, one.log_det) - log_diagonal(root) - spread / 2

    def typical(self, rows: Moments) -> Gaussian:
        """With the mean precision of ``conditional``, at the rows' own mean."""
        law = self._precision(rows, rows.size)
        return Gaussian.of(rows.mean, law.rate / law.freedom)

    def _precision(self, rows: Moments, freedom: Array) -> Wishart:
        rate = self.precision.rate + rows.scatter + jnp.diag(rows.size * self.blur)
        return Wishart(self.precision.freedom + freedom, rate)

    def _mean(self, rows: Moments, precision: Array) -> tuple[Array, Array, Array]:
        """The mean's centre and precision given the component's, and that one's inverse root."""
        precision = rows.size * precision + jnp.diag(1 / self.variances)
        root, pull = materialised(inverse_root(precision)), (self.loc - rows.mean) / self.variances
        return rows.mean + times(root.T, times(root, pull[:, None]))[:, 0], precision, root

    def _draw(self, seed: Array, rows: Moments, law: Wishart) -> Gaussian:
        root, log_det = law.draw(seed)
        centre, _, spread = self._mean(rows, times(root, root.T))
        step = times(spread.T, noise.normals(seed, -2, (len(root), 1)))[:, 0]
        return Gaussian(materialised(centre + step), root, log_det)
