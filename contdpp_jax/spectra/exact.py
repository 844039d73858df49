"""An expansion that keeps every Hermite term, listed or not, so that L~ is L itself."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.arrays import safe_log
from contdpp_jax.numerics.symmetric import Contour
from contdpp_jax.plumbing.checks import epsilon
from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.transforms import tangent_only
from contdpp_jax.spectra.determinant import accurate_log_det
from contdpp_jax.spectra.eigenfunctions.products import Products
from contdpp_jax.spectra.eigenfunctions.ties import NoTies
from contdpp_jax.spectra.eigenvalues.multi_indices import cone_logs, log_tails
from contdpp_jax.spectra.eigenvalues.tailed import TERMS, Tailed
from contdpp_jax.spectra.expansion import Expansion, map_points

# The logarithm of a diagonal entry gathers about this many rounding errors of relative size ε.
_ROUNDINGS = 8


class ExactExpansion(Expansion):
    """The whole spectrum of Gaussian × Gaussian: its listed terms and its tail.

    Draws need nothing from this class, since ``Tailed`` chooses labels from the tail and
    ``Products`` can span any label. It adds the tail to matrices, determinants and intensities.
    """

    values: Tailed
    functions: Products
    shear: Array | None = None  # ``Ladder.shear``, if a full covariance can split a tie.

    def matrix(self, x: Array, y: Array) -> Array:
        return self.kernel.matrix(x, y)

    def intensity(self, contour: Contour, x: Array) -> Array:
        width = self.values.rank * TERMS * x.shape[1]
        untied = replace(self, functions=replace(self.functions, ties=NoTies()), shear=None)
        total = Expansion.intensity(untied, contour, x)
        total += map_points(jax.vmap(lambda point: self._tail_intensity(contour, point)), x, width)
        if self.shear is None:
            return total
        constants = lax.stop_gradient((untied, contour, x))
        return total + tangent_only(_along_ties, self.shear, *constants)

    def _log_det(self, x: Array, mask: Array, features: Array, log_scale: Array) -> Array:
        """Use the kernel's own matrix, unless the tail is lost in rounding at every point.

        In that case the listed terms alone give the more accurate determinant.
        """
        listed = super()._log_det(x, mask, features, log_scale)
        log_diagonal = self.kernel.log_amplitude + 2 * self.kernel.quality.log_value(x)
        magnitude = 4 + jnp.abs(log_diagonal) + jnp.abs(self.functions.frame.log_det)
        has_visible_tail = log_diagonal - 2 * log_scale > _ROUNDINGS * epsilon() * magnitude
        needs_tail = jnp.any(mask & has_visible_tail) | (listed == -jnp.inf)
        whole = accurate_log_det(self.kernel, x, mask & needs_tail).value
        return jnp.where(needs_tail, whole, listed)

    def _tail_intensity(self, contour: Contour, x: Array) -> Array:
        """The tail's part of the intensity at one ``(d,)`` point.

        In the series zλ / (1 + zλ) = Σ_s -(-zλ)^s, each power has a closed form over the tail.
        """
        squares, rests = self._log_squares(self.functions.frame.locate(x))
        return _coefficients(contour) @ self._tail_powers(contour, squares, rests)

    def _log_squares(self, u: Array) -> tuple[Array, Array]:
        """Evaluate the squared Hermite functions at one ``(d,)`` point of the frame.

        Returns:
            ``(d, degrees)`` values of log h_n(u)² for the tabulated degrees, and ``(TERMS, d)``
            values of log Σ b^(sn) h_n(u)² over all higher degrees, for s = 1, ..., TERMS.
        """
        basis = self.functions.basis
        ratios = self.values.log_ratios
        values, log_scale = basis.balanced(u[:, None])
        squares = 2 * (safe_log(jnp.abs(values[..., 0].T)) + log_scale)
        decay = np.arange(1, TERMS + 1, dtype=u.dtype)[:, None] * ratios[None]
        degrees = np.arange(basis.count, dtype=u.dtype)
        # Mehler's formula sums all the degrees. Its difference from the table is mostly rounding
        # where the table is ample, so it is held to a bound: no h_n² is above 1.
        whole = (u * u)[None] * jnp.tanh(decay / 2) - jnp.log(-math.pi * jnp.expm1(2 * decay)) / 2
        tabulated = jax.nn.logsumexp(squares[None] + decay[..., None] * degrees[None, None], axis=2)
        share = -jnp.expm1(tabulated - whole)
        rests = whole + safe_log(jnp.where(share > _ROUNDINGS**2 * epsilon(), share, 0))
        return squares, jnp.minimum(rests, basis.count * decay - jnp.log(-jnp.expm1(decay)))

    def _tail_powers(self, contour: Contour, squares: Array, rests: Array) -> Array:
        """Σ (zλ)^s φ² over the tail, for s = 1, ..., TERMS, from ``_log_squares``."""
        tail = self.values
        basis = self.functions.basis
        decay = tail.log_ratios[:, None] * np.arange(basis.count, dtype=squares.dtype)[None]

        def total(s: Array, rest: Array) -> Array:
            logs = squares + s * decay
            cones = cone_logs(basis.indices, tail.opens, logs, log_tails(logs, rest))
            return s * (tail.log_top + contour.log_radius) + jax.nn.logsumexp(cones)

        logs = jax.vmap(total)(jnp.arange(1, TERMS + 1, dtype=squares.dtype), rests)
        return jnp.exp(logs - self.functions.frame.log_det)


def _coefficients(contour: Contour) -> Array:
    """The coefficients of (zλ)^s in the chance that λ is chosen, for s = 1, ..., TERMS.

    Here z is the contour's radius.
    """
    phases = jnp.broadcast_to(-contour.phases[:, None], (len(contour.phases), TERMS))
    return -contour.average(jnp.cumprod(phases, 1))


def _along_ties(shear: Array, expansion: ExactExpansion, contour: Contour, x: Array) -> Array:
    """The intensity's change as ``shear`` splits a tie between axes, to first order.

    The ``Ladder`` a_i†a_j + a_j†a_i acts on a function as u_i u_j - ∂_i ∂_j. Let g be the sum of φ²
    times the derivative of its chance in log λ. As each φ is a product over axes, the change is the
    sum over i ≠ j of shear_ij (u_i u_j g - ∂_i ∂_j g / 4) / 2.
    """
    frame = expansion.functions.frame
    indices = expansion.functions.basis.indices
    dim = x.shape[1]
    shares = contour.shares(expansion.values.logs)
    listed_weights = contour.average(shares * (1 - shares))
    tail_weights = _coefficients(contour) * np.arange(1, TERMS + 1, dtype=x.dtype)

    def at_point(point: Array) -> Array:
        u = frame.locate(point)
        # A mixed derivative needs only the first derivative along each axis.
        (squares, rests), tangents = jax.jvp(expansion._log_squares, (u,), (jnp.ones_like(u),))

        def g(step: Array) -> Array:
            moved = squares + tangents[0] * step[:, None], rests + tangents[1] * step[None]
            listed = jnp.exp(moved[0][np.arange(dim)[None], indices].sum(1) - frame.log_det)
            return listed_weights @ listed + tail_weights @ expansion._tail_powers(contour, *moved)

        no_step = jnp.zeros_like(u)
        change = jnp.outer(u, u) * g(no_step) - jax.hessian(g)(no_step) / 4
        return jnp.where(jnp.eye(dim, dtype=bool), 0, change)

    changes = map_points(jax.vmap(at_point), x, expansion.values.rank * TERMS * dim * dim)
    return (changes * shear[None]).sum((1, 2)) / 2
