"""The expansion of the other points' kernel, given that some points are in the set.

Write L~(x, y) as the inner product of two feature vectors. Conditioning on points X projects the
features of X out of every such vector, and an SVD of what is left gives the new eigenfunctions.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.matrices import gram
from contdpp_jax.numerics.arrays import has_repeat, is_log_of_nonzero
from contdpp_jax.numerics.linalg import inverse_lower, sequential_on_cpu
from contdpp_jax.plumbing.checks import epsilon
from contdpp_jax.plumbing.transforms import compiled, stop_first_gradient, tangent_of
from contdpp_jax.spectra.eigenfunctions.bases.base import combine
from contdpp_jax.spectra.eigenvalues.listed import Listed
from contdpp_jax.spectra.expansion import Expansion
from contdpp_jax.spectra.solvers.dual import dual_from_root


@compiled()
def conditioned(expansion: Expansion, points: Array) -> Expansion:
    """Expand L~(x, y) - L~(x, X) L~(X, X)⁻¹ L~(X, y), where X is the ``(m, d)`` ``points``.

    Only listed terms are used. The eigenvalues are NaN if X itself has no density.
    """
    # A longer list is cut to this length, since the cost is cubic in it.
    most_terms = 2048
    expansion = expansion.head(most_terms)
    features, log_scale = expansion.features(points)
    q, r, inverse = sequential_on_cpu(_factors)(stop_first_gradient(features))
    # Give Q the derivative with which its span follows the features.
    tangent = tangent_of(features) @ inverse.T
    q += tangent - q @ (q.T @ tangent)
    # A point counts as a repeat if earlier points explain its unit features to within this many ε.
    roundings = 16
    is_independent = jnp.all(jnp.abs(jnp.diag(r)) > roundings * epsilon())
    possible = is_independent & jnp.all(is_log_of_nonzero(log_scale))
    possible &= ~has_repeat(points, jnp.ones(len(points), bool))

    logs = expansion.values.logs
    eye = jnp.eye(len(features), dtype=points.dtype)
    root = combine(expansion.functions.ties.root(expansion.scales()), eye).T
    dual = dual_from_root(root - (root @ q) @ q.T, None, floor=1.0)
    predictor = root @ q @ inverse
    values = Listed(
        dual.log_values + logs[0] + jnp.where(possible, 0, jnp.nan),
        _log_missing(expansion, points, features, log_scale, predictor),
    )
    functions = expansion.functions.recombined(dual, logs - logs[0])
    return Expansion(
        expansion.kernel, values, functions, None, None, True, expansion.is_approximation
    )


def _factors(features: Array) -> tuple[Array, Array, Array]:
    """Return the QR factors of ``features``, and the inverse of Rᵀ."""
    q, r = jnp.linalg.qr(features)
    return q, r, inverse_lower(r.T)


def _log_missing(
    expansion: Expansion, points: Array, features: Array, log_scale: Array, predictor: Array
) -> Array | None:
    """The log of a bound on the trace that the conditioned L~ lacks, or None if there is none.

    It needs a bound τ on the trace that L~ itself lacks. Think of L as the covariance of a random
    function f, and predict f(x) from f(X) with L~'s weights w(x), whose coefficients are
    ``predictor``. The part of L that L~ lacks then adds at most (√τ + √∫wᵀ(L - L~)w)² to the trace
    of the prediction's error.
    """
    kernel = expansion.kernel
    logs = expansion.values.logs
    before = expansion.values.log_lacking(len(logs))
    if before is None or expansion.is_derived:
        return None
    scales = jnp.exp(kernel.quality.log_value(points) + kernel.log_amplitude / 2 - log_scale)
    shortfall = scales[:, None] * gram(kernel.similarity, points, points) * scales[None]
    shortfall -= features.T @ features
    added = jnp.maximum(jnp.trace(predictor @ shortfall @ predictor.T), 0)
    log_added = jnp.log(lax.stop_gradient(added)) + logs[0]
    missing = 2 * jnp.logaddexp(before / 2, log_added / 2)
    # Far out in the quality's tails this overflows, and tr L is a bound too.
    return jnp.fmin(missing, jax.nn.logsumexp(jnp.append(logs, before)))
