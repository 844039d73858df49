"""The four β-ensembles: their densities, their normalisers and their matrix models.

Below, Δ is the product of the differences of all pairs of points. The normalisers are the
integrals of Mehta, Selberg and Dyson. The models are those of Dumitriu and Edelman (2002), and of
Killip and Nenciu (2004).
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, xlog1py, xlogy

from contdpp_jax.ensembles.banded import Banded
from contdpp_jax.ensembles.base import as_parameter, log_distance_sums
from contdpp_jax.ensembles.recurrences import Bidiagonal, Szego, Tridiagonal
from contdpp_jax.numerics import streams
from contdpp_jax.plumbing.checks import as_count, epsilon, float_type


class _BetaEnsemble(Banded):
    """An ensemble whose density holds the factor |Δ|^β."""

    beta: Array

    def _half_steps(self, first: int = 0) -> Array:
        """jβ/2, for n values of j from ``first`` up."""
        return self.beta / 2 * jnp.arange(first, first + self.n, dtype=float_type())

    def _repulsion(self, x: Array) -> Array:
        """``(n,)`` terms of β log |Δ|."""
        return self.beta * log_distance_sums(x, lambda difference: jnp.abs(difference[..., 0]))

    def _repulsion_normalizer(self) -> Array:
        """Return log Γ(1 + jβ/2) - log Γ(1 + β/2) for j from 1 to n, which each normaliser has."""
        return gammaln(1 + self._half_steps(1)) - gammaln(1 + self.beta / 2)


class Hermite(_BetaEnsemble):
    """n points on the real line, with density ∝ |Δ|^β Π exp(-x²/2).

    Δ is the product of the differences of all pairs. For β = 1, 2 and 4 the points are the
    eigenvalues of the Gaussian orthogonal, unitary and symplectic ensembles. They fill the
    interval ±√(2βn).

    Args:
        n: The number of points. It is static under ``jit``.
        beta: The strength of the repulsion, a positive scalar. The value 2 gives a DPP.

    Raises:
        ValueError: If ``n`` is not a positive integer, or ``beta`` is not in [1e-6, 1e6].

    Examples:
        >>> cd.ensembles.Hermite(5, beta=1.0).sample(jax.random.key(0), 100).shape
        (100, 5, 1)
    """

    def __init__(self, n: int, beta: Any = 2.0) -> None:
        self.n = as_count(n, "n", 1)
        self.beta = as_parameter(beta, "beta")

    def _arguments(self) -> tuple[Array, ...]:
        return (self.beta,)

    def _shapes(self) -> Array:
        return self._half_steps()[:0:-1]

    def _recurrence(self, variables: Array, uniforms: Array) -> Tridiagonal:
        return Tridiagonal(jnp.stack([streams.to_normal(uniforms), jnp.pad(variables, (0, 1))], 1))

    def _log_terms(self, x: Array) -> Array:
        return self._repulsion(x) - x[:, 0] ** 2 / 2

    def _log_normalizer_terms(self) -> Array:
        return self._repulsion_normalizer()[None] + math.log(2 * math.pi) / 2


class Laguerre(_BetaEnsemble):
    """n positive points, with density ∝ |Δ|^β Π x^(a-1) exp(-x).

    Δ is the product of the differences of all pairs. For β = 2, the points are the eigenvalues of
    G Gᴴ, where G is an n × (n + a - 1) matrix of standard complex normals.

    Args:
        n: The number of points. It is static under ``jit``.
        a: A positive scalar, as the shape of a Gamma law. A larger one pushes the points from 0.
        beta: The strength of the repulsion, a positive scalar. The value 2 gives a DPP.

    Raises:
        ValueError: If ``n`` is not a positive integer, or a parameter is not in [1e-6, 1e6].

    Examples:
        >>> bool(cd.ensembles.Laguerre(5, a=0.5).sample(jax.random.key(0)).min() > 0)
        True
    """

    a: Array
    support = (0.0, math.inf)

    def __init__(self, n: int, a: Any, beta: Any = 2.0) -> None:
        self.n = as_count(n, "n", 1)
        self.a = as_parameter(a, "a")
        self.beta = as_parameter(beta, "beta")

    def _arguments(self) -> tuple[Array, ...]:
        return self.a, self.beta

    def _shapes(self) -> Array:
        steps = self._half_steps()[::-1]
        return _interleaved(self.a + steps, steps)

    def _recurrence(self, variables: Array, uniforms: Array) -> Bidiagonal:
        return Bidiagonal(jnp.pad(variables, (0, 1)).reshape(self.n, 2))

    def _log_terms(self, x: Array) -> Array:
        return self._repulsion(x) + xlogy(self.a - 1, x[:, 0]) - x[:, 0]

    def _log_normalizer_terms(self) -> Array:
        edge = _log_gamma_of_sum(self.a, self._half_steps())
        return jnp.stack([self._repulsion_normalizer(), edge])


class Jacobi(_BetaEnsemble):
    """n points in [0, 1], with density ∝ |Δ|^β Π x^(a-1) (1 - x)^(b-1).

    Δ is the product of the differences of all pairs. A single point has the law Beta(a, b).

    Args:
        n: The number of points. It is static under ``jit``.
        a: A positive scalar. A larger one pushes the points away from 0.
        b: A positive scalar. A larger one pushes the points away from 1.
        beta: The strength of the repulsion, a positive scalar. The value 2 gives a DPP.

    Raises:
        ValueError: If ``n`` is not a positive integer, or a parameter is not in [1e-6, 1e6].

    Examples:
        >>> print(f"{cd.ensembles.Jacobi(2, 1.0, 1.0).log_prob([0.0, 1.0]):.3f}")  # log 6
        1.792
    """

    a: Array
    b: Array
    support = (0.0, 1.0)

    def __init__(self, n: int, a: Any, b: Any, beta: Any = 2.0) -> None:
        self.n = as_count(n, "n", 1)
        self.a = as_parameter(a, "a")
        self.b = as_parameter(b, "b")
        self.beta = as_parameter(beta, "beta")

    def _arguments(self) -> tuple[Array, ...]:
        return self.a, self.b, self.beta

    def _shapes(self) -> Array:
        steps = self._half_steps()[::-1]
        first = _interleaved(self.a + steps, steps)
        second = _interleaved(self.b + steps, self.a + self.b + jnp.roll(steps, -1))
        return jnp.stack([first, second])

    def _recurrence(self, variables: Array, uniforms: Array) -> Bidiagonal:
        moments, complements = variables  # The canonical moments c, and 1 - c.
        squares = moments * jnp.pad(complements[:-1], (1, 0), constant_values=1)
        return Bidiagonal(jnp.pad(squares, (0, 1)).reshape(self.n, 2))

    def _log_terms(self, x: Array) -> Array:
        return self._repulsion(x) + xlogy(self.a - 1, x[:, 0]) + xlog1py(self.b - 1, -x[:, 0])

    def _log_normalizer_terms(self) -> Array:
        steps = self._half_steps()
        return jnp.stack(
            [
                self._repulsion_normalizer(),
                _log_gamma_of_sum(self.a, steps),
                _log_gamma_of_sum(self.b, steps),
                -_log_gamma_of_sum(self.a + self.b, self._half_steps(self.n - 1)),
            ]
        )


class Circular(_BetaEnsemble):
    """n angles θ in [0, 2π), with density ∝ |Δ|^β for the points exp(iθ) on the unit circle.

    Δ is the product of the differences of all pairs. For β = 2, the points are the eigenvalues of
    a uniformly random unitary matrix. An angle outside [0, 2π] has no density, so reduce those
    from ``jnp.angle`` modulo 2π.

    Args:
        n: The number of points. It is static under ``jit``.
        beta: The strength of the repulsion, a positive scalar. The value 2 gives a DPP.

    Raises:
        ValueError: If ``n`` is not a positive integer, or ``beta`` is not in [1e-6, 1e6].

    Examples:
        >>> angles = cd.ensembles.Circular(4, beta=1e6).sample(jax.random.key(0))
        >>> jnp.diff(angles.ravel().sort()).round(1)
        Array([1.6, 1.6, 1.6], dtype=float32)
    """

    support = (0.0, 2 * math.pi)

    def __init__(self, n: int, beta: Any = 2.0) -> None:
        self.n = as_count(n, "n", 1)
        self.beta = as_parameter(beta, "beta")

    def _arguments(self) -> tuple[Array, ...]:
        return (self.beta,)

    def _shapes(self) -> Array:
        steps = self._half_steps()[:0:-1]
        return jnp.stack([jnp.ones_like(steps), steps])

    def _recurrence(self, variables: Array, uniforms: Array) -> Szego:
        squares = jnp.pad(variables[0], (0, 1), constant_values=1)
        complements = jnp.pad(jnp.maximum(variables[1], epsilon() ** 2), (0, 1))
        return Szego.of(squares, complements, 2 * math.pi * uniforms)

    def _log_terms(self, x: Array) -> Array:
        def chord(difference: Array) -> Array:
            return 2 * jnp.abs(jnp.sin(difference[..., 0] / 2))

        return self.beta * log_distance_sums(x, chord)

    def _log_normalizer_terms(self) -> Array:
        each = math.log(2 * math.pi) - gammaln(1 + self.beta / 2)
        once = gammaln(1 + self.beta * self.n / 2)
        return jnp.stack([jnp.full(self.n, each), jnp.where(np.arange(self.n) == 0, once, 0)])


def _log_gamma_of_sum(offset: Array, steps: Array) -> Array:
    """Return log Γ(offset + steps), corrected for the rounding of that sum.

    Every step loses the same digits of the offset, so these errors would not average out.
    """
    total = offset + steps
    lost = lax.stop_gradient(offset - (lax.optimization_barrier(total) - steps))
    return gammaln(total) + lost * jnp.log(total)


def _interleaved(first: Array, second: Array) -> Array:
    """2n - 1 values: first[0], second[0], first[1], and so on up to first[n - 1]."""
    return jnp.stack([first, second], 1).ravel()[:-1]
