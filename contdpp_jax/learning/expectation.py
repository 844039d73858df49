"""The score-function estimator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.quality import Uniform
from contdpp_jax.numerics.checks import as_count, float_type, is_traced
from contdpp_jax.numerics.transforms import detached, forbid_derivative, tangent_only
from contdpp_jax.processes.base import as_route
from contdpp_jax.processes.dpp import DPP
from contdpp_jax.processes.kdpp import KDPP


def expectation(key: Array, f: Callable[[Any], Any], process: KDPP | DPP, num_samples: int) -> Any:
    """The mean of ``f`` over draws, with an unbiased ``jax.grad``.

    The gradient is the mean of ∇f(X_i) + (f(X_i) - b_i) ∇log p(X_i), with X_i held fixed and
    b_i the mean of the other draws' f. So ``f`` may jump, and may close over parameters of
    its own, in which it must be smooth. It takes one ``(k, d)`` array or one ``PointSet``,
    and returns an array or a pytree.

    A score cannot see the edges of a Uniform box move, so differentiating in ``low`` or
    ``high`` is refused. Differentiate through ``KDPP.sample`` for that.

    >>> def crowding(scale):
    ...     kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Gaussian(scale))
    ...     process = cd.KDPP(cd.spectral(kernel, rank=16), k=3)
    ...     return cd.expectation(jax.random.key(0), lambda x: (abs(x) < 1).sum(), process, 1000)
    >>> bool(jax.grad(crowding)(0.5) < 0)
    True
    """
    route, count = as_route(process), as_count(num_samples, "num_samples", 1)
    draws = detached(process).sample(key, (count,))
    failed = jnp.isnan(jax.tree.leaves(draws)[0]).any()
    score = jnp.zeros(count)
    if is_traced(process):
        quality = route.kernel.quality
        if isinstance(quality, Uniform):
            forbid_derivative(
                (quality.low, quality.high),
                "cd.expectation cannot see the edges of a Uniform box move, so its gradient in "
                "low and high would be biased. Apply jax.lax.stop_gradient to the quality, or "
                "differentiate through KDPP.sample.",
            )
        score = tangent_only(_log_prob, process, draws)

    def average(values: Array) -> Array:
        values = values.astype(jnp.promote_types(values.dtype, float_type()))
        fixed = lax.stop_gradient(values)
        excess = (
            (fixed - fixed.mean(0, keepdims=True)) * count / (count - 1) if count > 1 else fixed
        )
        correction = score.reshape(count, *[1] * (values.ndim - 1)) * excess
        return (values + correction).mean(0) + jnp.where(failed, jnp.nan, 0)

    return jax.tree.map(average, jax.vmap(f)(draws))


def _log_prob(process: KDPP | DPP, draws: Any) -> Array:
    return process.log_prob(draws)
