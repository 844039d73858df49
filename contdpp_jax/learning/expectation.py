"""``expectation``: the mean of a function of draws, with a score-function gradient.

The score of a draw is the gradient of its log density in the process's parameters. It enters as an
array of zeros whose derivative is the score. So it leaves the mean's value alone, and ``jax.grad``
of that mean gives the estimator.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.plumbing.checks import as_count, float_type
from contdpp_jax.plumbing.devices import where_committed
from contdpp_jax.processes.interface import PointProcess, scored_draws


@where_committed
def expectation(
    key: Array,
    f: Callable[[Any], Any],
    process: PointProcess,
    num_samples: int,
    smooth: bool = False,
) -> Any:
    """The mean of ``f`` over draws, with an unbiased ``jax.grad`` in every leaf of the process.

    The gradient is the score-function estimator: the mean of ∇f(Xᵢ) + (f(Xᵢ) - bᵢ) ∇log p(Xᵢ).
    The draws Xᵢ are held fixed, and the baseline bᵢ is the mean of f over the other draws.

    Args:
        key: A PRNG key.
        f: A function of one set, which returns an array or a pytree. It is given ``(k, d)`` points,
            or a ``PointSet`` if the process is a ``DPP``. It may jump as the points move. It may
            close over parameters of its own, in which it must be smooth.
        process: A ``KDPP``, a ``DPP``, or one of ``cd.ensembles``.
        num_samples: The number of draws. It is static under ``jit``.
        smooth: Whether ``f`` and the similarity are continuous in the points. The points then move
            with the quality's location and scale, or with an ensemble's parameters, which makes
            those gradients far less noisy. Only then can the corners of a box be differentiated,
            because a score cannot see an edge move. It is static under ``jit``.

    Returns:
        The mean, with the structure and shapes of the result of ``f``.

    Raises:
        ValueError: If a gradient is asked for that would be biased. The message names a remedy.

    Examples:
        >>> def crowding(scale):
        ...     kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Matern(scale))
        ...     process = cd.KDPP(kernel, k=3)
        ...     inside = lambda x: (abs(x) < 1).sum()
        ...     return cd.expectation(jax.random.key(0), inside, process, 4000)
        >>> bool(jax.grad(crowding)(0.5) < 0)
        True
    """
    count = as_count(num_samples, "num_samples", 1)
    sets, score = scored_draws(process, key, count, smooth)
    failed = jnp.isnan(sets.points).any()

    def average(values: Array) -> Array:
        values = values if jnp.iscomplexobj(values) else values.astype(float_type())
        fixed = lax.stop_gradient(values)
        excess = fixed
        if count > 1:  # Subtract the baseline, which is the mean over the other draws.
            excess = (fixed - fixed.mean(0, keepdims=True)) * count / (count - 1)
        correction = score.astype(values.dtype).reshape(count, *[1] * (values.ndim - 1)) * excess
        return (values + correction).mean(0) * jnp.where(failed, jnp.nan, 1.0)

    results = jax.vmap(f)(sets if process.fixed_size is None else sets.points)
    return jax.tree.map(average, results)
