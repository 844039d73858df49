"""One component: its density, its prior, and its law given some rows.

The rows of the data are the ``columns`` of a ``(d, n)`` array, so that the long axis vectorises. A
matrix's density is with respect to dX / |X|^((d + 1) / 2), which neither inverting nor scaling X
changes.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from contdpp_jax.applications.mixtures import noise
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.arrays import fold_last
from contdpp_jax.numerics.linalg import inverse_root
from contdpp_jax.plumbing.checks import epsilon
from contdpp_jax.plumbing.transforms import materialised

_LOG_2PI = math.log(2 * math.pi)


def times(a: Array, b: Array) -> Array:
    """The matrix product ``a @ b``."""
    most_unrolled = 4  # A product over so few terms is faster written out, where XLA can fuse it.
    if len(b) > most_unrolled:
        return a @ b
    return sum((a[:, i, None] * b[i][None] for i in range(1, len(b))), a[:, :1] * b[:1])


def squares(columns: Array) -> Array:
    """The squared length of each column."""
    return fold_last(jnp.add, columns.T**2)


def log_diagonal(matrix: Array) -> Array:
    """A triangular matrix's log determinant."""
    return jnp.log(jnp.diag(matrix)).sum()


def log_multigamma(freedom: Array, dim: int) -> Array:
    """The logarithm of the multivariate gamma function, Γ_dim(freedom / 2)."""
    terms = materialised(gammaln((freedom - jnp.arange(dim, dtype=freedom.dtype)) / 2))
    return terms.sum() + dim * (dim - 1) / 4 * math.log(math.pi)


class Gaussian(NamedTuple):
    """A normal law, held as its mean and a square root of its precision."""

    mean: Array  # (d,)
    root: Array  # (d, d), with precision = root rootᵀ
    log_det: Array  # The log determinant of the root.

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
        """Whether the narrowest direction is well above the rounding error of the widest."""
        margin = 256  # In machine epsilons.
        condition = jnp.diag(self.covariance()) * squares(self.root.T)
        return (condition * margin * epsilon() < 1).all()

    def distances(self, columns: Array) -> Array:
        """The squared Mahalanobis distance of each column from the mean."""
        return squares(times(self.root.T, columns - self.mean[:, None]))

    def log_density(self, columns: Array) -> Array:
        return self.log_det - (len(columns) * _LOG_2PI + self.distances(columns)) / 2


class Moments(NamedTuple):
    """The sufficient statistics of some weighted rows."""

    size: Array  # The sum of the weights.
    mean: Array  # (d,)
    scatter: Array  # (d, d), the weighted sum of outer products about the mean

    @staticmethod
    def of(columns: Array, weights: Array) -> "Moments":
        weights = weights.astype(columns.dtype)
        count = weights.sum()
        mean = columns @ weights / jnp.where(count > 0, count, 1)
        offsets = columns - mean[:, None]
        return Moments(count, mean, (offsets * weights[None]) @ offsets.T)


class Wishart(NamedTuple):
    """A Wishart law, whose mean is ``freedom`` times the inverse of the matrix ``rate``."""

    freedom: Array
    rate: Array

    def draw(self, seed: Array) -> tuple[Array, Array]:
        """Draw a matrix by Bartlett's decomposition, and return its root and the root's log det.

        This uses the counters of ``seed`` from -1 up, so the caller may use those below -1.
        """
        dim = len(self.rate)
        root = inverse_root(self.rate)
        shapes = (self.freedom - jnp.arange(dim, dtype=root.dtype)) / 2
        logs = (streams.log_gammas(seed, shapes) + math.log(2)) / 2
        lower = jnp.tril(noise.normals(seed, -1, (dim, dim)), -1) + jnp.diag(jnp.exp(logs))
        return materialised(times(root.T, lower)), logs.sum() + log_diagonal(root)

    def log_density(self, root: Array, log_det: Array) -> Array:
        """The log density of the matrix root rootᵀ, where ``log_det`` is that of ``root``."""
        dim = len(root)
        trace = (times(self.rate, root) * root).sum()
        log_size = log_det - log_diagonal(inverse_root(self.rate)) - dim * math.log(2) / 2
        return self.freedom * log_size - trace / 2 - log_multigamma(self.freedom, dim)


class Prior(NamedTuple):
    """The prior of one component, without repulsion.

    Attributes:
        loc: The ``(d,)`` centre of the normal prior on the mean.
        variances: The ``(d,)`` variances of that normal prior.
        precision: The prior on the precision matrix.
        rounding_variance: The ``(d,)`` variance that rounding hides in each column. Every row adds
            it to its component's scatter, so that tied rows cannot shrink a component to a point.
    """

    loc: Array
    variances: Array
    precision: Wishart
    rounding_variance: Array

    def log_density(self, component: Gaussian) -> Array:
        """The log prior density of a component's mean and precision."""
        terms = (
            _LOG_2PI + jnp.log(self.variances) + (component.mean - self.loc) ** 2 / self.variances
        )
        return self.precision.log_density(component.root, component.log_det) - terms.sum() / 2

    def log_likelihood(self, component: Gaussian, columns: Array) -> Array:
        """The ``(n,)`` log likelihoods of the rows, averaged over their rounding errors."""
        return (
            component.log_density(columns) - self.rounding_variance @ squares(component.root.T) / 2
        )

    def conditional(self, seed: Array, rows: Moments, mean: Array) -> Gaussian:
        """A Gibbs update: draw a precision given ``mean``, then a new mean given that precision."""
        offset = rows.mean - mean
        rows = rows._replace(scatter=rows.scatter + rows.size * jnp.outer(offset, offset))
        return self._draw(seed, rows, self._precision(rows, rows.size))

    def propose(self, seed: Array, rows: Moments) -> Gaussian:
        """A draw from nearly the posterior: the precision's law takes the mean's prior as flat."""
        return self._draw(seed, rows, self._precision(rows, jnp.maximum(rows.size - 1, 0)))

    def log_proposal(self, component: Gaussian, rows: Moments) -> Array:
        """The log density with which ``propose`` draws ``component``."""
        centre, precision, root = self._mean(rows, component.precision())
        offset = component.mean - centre
        law = self._precision(rows, jnp.maximum(rows.size - 1, 0))
        spread = len(offset) * _LOG_2PI + (precision * jnp.outer(offset, offset)).sum()
        return law.log_density(component.root, component.log_det) - log_diagonal(root) - spread / 2

    def typical(self, rows: Moments) -> Gaussian:
        """The Gaussian at the rows' own mean, with the expected precision given that mean."""
        law = self._precision(rows, rows.size)
        return Gaussian.of(rows.mean, law.rate / law.freedom)

    def _precision(self, rows: Moments, freedom: Array) -> Wishart:
        """The posterior of the precision, to which ``rows`` add ``freedom`` degrees of freedom."""
        rate = self.precision.rate + rows.scatter + jnp.diag(rows.size * self.rounding_variance)
        return Wishart(self.precision.freedom + freedom, rate)

    def _mean(self, rows: Moments, precision: Array) -> tuple[Array, Array, Array]:
        """The normal posterior of the mean, given the component's ``precision``.

        Returns:
            Its centre, its precision, and the inverse Cholesky factor of its precision.
        """
        precision = rows.size * precision + jnp.diag(1 / self.variances)
        root = materialised(inverse_root(precision))
        pull = (self.loc - rows.mean) / self.variances
        centre = rows.mean + times(root.T, times(root, pull[:, None]))[:, 0]
        return centre, precision, root

    def _draw(self, seed: Array, rows: Moments, law: Wishart) -> Gaussian:
        """Draw a precision from ``law``, then a mean from its posterior given that precision."""
        root, log_det = law.draw(seed)
        centre, _, spread = self._mean(rows, times(root, root.T))
        step = times(spread.T, noise.normals(seed, -2, (len(root), 1)))[:, 0]
        return Gaussian(materialised(centre + step), root, log_det)
