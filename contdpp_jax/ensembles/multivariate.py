"""The multivariate Jacobi ensemble, and its two rules of integration."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betaln, xlog1py, xlogy

from contdpp_jax.ensembles.base import Ensemble, in_tested_range, least_positive, revalidated
from contdpp_jax.ensembles.beta import Jacobi
from contdpp_jax.ensembles.majorant import products
from contdpp_jax.ensembles.polynomials import degrees, unit_values
from contdpp_jax.ensembles.projection import Projection
from contdpp_jax.execution.draws import run_draws
from contdpp_jax.execution.mapping import over_batch
from contdpp_jax.execution.policy import Options
from contdpp_jax.limits import MAX_POINTS
from contdpp_jax.numerics.arrays import has_repeat
from contdpp_jax.numerics.determinants import log_det_gram
from contdpp_jax.numerics.linalg import sequential_on_cpu
from contdpp_jax.plumbing.checks import (
    as_choice,
    as_count,
    as_finite,
    epsilon,
    precision_hint,
    refuse_nan,
    require,
)
from contdpp_jax.plumbing.devices import where_committed
from contdpp_jax.plumbing.transforms import (
    call_unoptimised,
    compiled,
    detached,
    forbid_derivative,
    tangent_only,
    traced_reals,
)
from contdpp_jax.reading.points import as_points


class MultivariateJacobi(Ensemble):
    """n points in the cube [0, 1]^d, with weights that integrate against w = Π x^(a-1) (1-x)^(b-1).

    It is the projection DPP of the first n polynomials that are orthogonal for w (Bardenet and
    Hardy, 2020). They are ordered by their largest degree on any axis, and then lexicographically.
    So for n = m^d they span all polynomials of degree below m on each axis.

    In one dimension it is ``Jacobi(n, a, b)``. In more, ``sample`` has no derivative in a or b,
    and ``cd.expectation`` gives an unbiased one.

    Args:
        n: The number of points. It is static under ``jit``.
        a: ``(d,)`` positive numbers. With ``a = b = 1`` the weight is uniform.
        b: ``(d,)`` positive numbers. Either a or b may be a scalar, which serves every axis.

    Raises:
        ValueError: If ``n`` is not an integer from 1 to 4,096, if the shapes of a and b differ, or
            if an entry is not in [1e-6, 1e6].

    Examples:
        >>> ensemble = cd.ensembles.MultivariateJacobi(9, a=[1, 1], b=[1, 1])
        >>> x = ensemble.sample(jax.random.key(0))
        >>> print(f"{ensemble.weights(x, 'interpolation') @ (x[:, 0] * x[:, 1] ** 2):.3f}")  # 1/6
        0.167
    """

    a: Array
    b: Array
    support = (0.0, 1.0)
    _parameter_rank = 1

    def __init__(self, n: int, a: Any, b: Any) -> None:
        self.n = as_count(n, "n", 1, MAX_POINTS)
        a, b = _as_exponents(a, "a"), _as_exponents(b, "b")
        if a.ndim and b.ndim and a.shape != b.shape:
            raise ValueError(f"a and b must have one length d, got {len(a)} and {len(b)}.")
        shape = (max(a.size, b.size),)
        self.a = a if a.shape == shape else jnp.broadcast_to(a, shape)
        self.b = b if b.shape == shape else jnp.broadcast_to(b, shape)

    @property
    def dim(self) -> int:
        """The number d of coordinates that a point has."""
        return self.a.shape[-1]

    @property
    def has_pathwise_gradient(self) -> bool:
        """Whether ``jax.grad`` can pass through ``sample``, which it can only if d is 1."""
        return self.dim == 1

    @where_committed
    def weights(self, points: Any, method: str = "intensity") -> Array:
        """Weights whose sum against f(points) is an unbiased estimate of the integral of f w.

        The integral is over the cube, and w is not normalised.

        Args:
            points: ``(..., n, d)`` points, drawn from this ensemble.
            method: ``"intensity"`` is Bardenet and Hardy's rule, w(x) / intensity(x), whose
                weights are positive. ``"interpolation"`` is Ermakov and Zolotukhin's, which is
                exact for the ensemble's own n polynomials. Its weights have both signs, and are
                now and then very large. It is static under ``jit``.

        Returns:
            ``(..., n)`` weights.

        Raises:
            ValueError: If the shape is wrong, if a point is outside the cube, or if no polynomial
                of the ensemble interpolates at the points.
        """
        method = as_choice(method, "method", ("intensity", "interpolation"))
        x = self._as_sets(points)
        message = "points must lie in the cube [0, 1]^d, got {}."
        x = require(x, lambda x, xp: (x >= 0) & (x <= 1), message)
        return refuse_nan(
            _weights(revalidated(self), x, method=method),
            "No polynomial of the ensemble interpolates at these points, since some coincide "
            f"within rounding or line up. Use method='intensity'{precision_hint()}.",
        )

    @where_committed
    def intensity(self, x: Any) -> Array:
        """The expected number of points in a unit of volume.

        Args:
            x: ``(..., m, d)`` places.

        Returns:
            ``(..., m)`` values, which integrate to n. They are 0 outside the cube.
        """
        return _intensity(revalidated(self), as_points(x, self.dim, "x"))

    def _arguments(self) -> tuple[Array, ...]:
        return self.a, self.b

    def _on_the_line(self) -> Jacobi:
        """The same ensemble if d is 1, whose banded model is faster and can be differentiated."""
        return Jacobi(self.n, self.a[0], self.b[0])

    def _draw(self, key: Array, count: int, options: Options) -> Array:
        if self.dim == 1:
            return self._on_the_line()._draw(key, count, options)
        forbid_derivative(
            traced_reals(self),
            "In several dimensions, MultivariateJacobi's draws have no derivative in a or b. Use "
            "cd.expectation, whose gradient is unbiased.",
        )
        return _from_logits(self._logits(key, count, options))

    def _draw_with_scores(self, key: Array, count: int) -> tuple[Array, Array]:
        if self.dim == 1:
            return self._on_the_line()._draw_with_scores(key, count)
        logits = self._logits(key, count, Options())
        return _from_logits(logits), tangent_only(_scores, self, logits)

    def _logits(self, key: Array, count: int, options: Options) -> Array:
        span = call_unoptimised(products, True, *detached((self.a, self.b)), n=self.n)
        return run_draws(Projection(span, self.dim), key, count, options)

    def _polynomials(self, x: Array) -> tuple[Array, Array]:
        """As ``unit_values``, for the ensemble's n polynomials at ``(m, d)`` points."""
        values = jnp.ones((self.n, len(x)), x.dtype)
        log_norms = jnp.zeros(len(x), x.dtype)
        columns = degrees(self.n, self.dim).T
        for a, b, coordinates, column in zip(self.a, self.b, x.T, columns, strict=True):
            if column.any():
                # A reflection changes only signs. It keeps the digits of a weight that leans to 1.
                low, high = jnp.where(a > b, b, a), jnp.where(a > b, a, b)
                reflected = jnp.where(a > b, 1 - coordinates, coordinates)
                factors, logs = unit_values(low, high, reflected, int(column.max()) + 1)
                values *= factors[column]
                log_norms += logs
        norms = jnp.linalg.norm(values, axis=0)
        return values / norms[None], log_norms + jnp.log(norms)

    def _log_weight(self, x: Array) -> Array:
        """Return log w at ``(m, d)`` points."""
        return (xlogy(self.a[None] - 1, x) + xlog1py(self.b[None] - 1, -x)).sum(-1)

    def _log_terms(self, x: Array) -> Array:
        if self.dim == 1:
            return self._on_the_line()._log_terms(x)
        values, log_norms = self._polynomials(x)
        log_det = log_det_gram(values.T, jnp.ones(self.n, bool))
        return log_det / self.n + 2 * log_norms + self._log_weight(x)

    def _log_normalizer_terms(self) -> Array:
        if self.dim == 1:
            return self._on_the_line()._log_normalizer_terms()
        factorial = jnp.log(jnp.arange(1, self.n + 1, dtype=self.a.dtype))
        return jnp.stack([factorial, jnp.full(self.n, betaln(self.a, self.b).sum())])


def _as_exponents(value: Any, name: str) -> Array:
    array = as_finite(value, name)
    if array.ndim > 1 or not array.size:
        raise ValueError(f"{name} must have shape (d,), got {array.shape}.")
    array = require(array, lambda v, xp: v > 0, f"{name} must be positive, got {{}}.")
    return in_tested_range(array, name)


@compiled()
def _from_logits(logits: Array) -> Array:
    """Points strictly inside the cube, where the weight is positive and finite."""
    return jnp.clip(jax.nn.sigmoid(logits), least_positive(), 1 - epsilon() / 2)


@compiled()
def _scores(ensemble: MultivariateJacobi, logits: Array) -> Array:
    """The part of the log density that depends on both the parameters and the points.

    The polynomials' determinant depends on a and b only through a constant factor, so this is
    log w. It is computed from the logits, since points within rounding of 1 would bias it.
    """
    logs = jax.nn.log_sigmoid(jnp.stack([logits, -logits])).sum(2)
    logs -= logs.mean(1, keepdims=True)
    return logs[0] @ ensemble.a + logs[1] @ ensemble.b


@compiled()
def _intensity(ensemble: MultivariateJacobi, x: Array) -> Array:
    is_inside = ensemble._contains(x)
    inside = jnp.where(is_inside[..., None], x, 0.5).reshape(-1, ensemble.dim)
    logs = 2 * ensemble._polynomials(inside)[1] + ensemble._log_weight(inside)
    values = jnp.exp(logs - betaln(ensemble.a, ensemble.b).sum()).reshape(is_inside.shape)
    return jnp.where(jnp.isnan(x).any(-1), jnp.nan, jnp.where(is_inside, values, 0))


@compiled("method")
def _weights(ensemble: MultivariateJacobi, x: Array, method: str) -> Array:
    log_mass = betaln(ensemble.a, ensemble.b).sum()

    def of_one_set(x: Array) -> Array:
        values, log_norms = ensemble._polynomials(x)
        if method == "intensity":
            return jnp.exp(log_mass - 2 * log_norms)
        # The first polynomial is 1, and each of the others integrates to 0.
        integrals = jnp.zeros(len(x), x.dtype).at[0].set(1)
        weights = _solve(values, integrals) * jnp.exp(log_mass - log_norms)
        is_singular = has_repeat(x, jnp.ones(len(x), bool)) | ~jnp.isfinite(weights).all()
        return jnp.where(is_singular, jnp.nan, weights)

    return over_batch(of_one_set, 2, x)


def _solve(matrix: Array, right: Array) -> Array:
    """``jnp.linalg.solve``, which on a CPU takes the matrices of a batch one at a time."""
    solve = sequential_on_cpu(lambda pair: jnp.linalg.solve(*pair))
    fixed = lax.stop_gradient(matrix)
    return lax.custom_linear_solve(
        lambda x: matrix @ x,
        right,
        solve=lambda _, right: solve((fixed, right)),
        transpose_solve=lambda _, right: solve((fixed.T, right)),
    )
