"""Finding the modes of a density, however narrow, by climbing from many points.

A narrow mode holds next to no mass while a density is still flattened, so tempering alone loses it.
The peaks found here become proposals, which carry points there once the mode has mass.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.numerics import streams
from contdpp_jax.numerics.gaussian_mixture import GaussianMixture


def peaks_of(log_density: Callable[[Array], Array], x: Array, seed: Array) -> GaussianMixture:
    """Return a Gaussian at each of the highest peaks that the ``(n, d)`` points ``x`` lead to.

    Each point takes Metropolis steps, short ones at first so that it stays in its own basin, and
    adapts their length to its mode's width. That needs no derivative.
    """
    most_peaks, num_steps = 8, 256
    count, dim = x.shape
    spread = x.std(0, keepdims=True)

    def step(number: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, logs, lengths, centres = state
        uniforms = streams.uniforms(seed, number, (count, dim + 1))
        new = x + lengths[:, None] * spread * streams.to_normal(uniforms[:, 1:])
        new_logs = log_density(new)
        is_taken = jnp.log(uniforms[:, 0]) < new_logs - logs
        x = jnp.where(is_taken[:, None], new, x)
        # This settles where a quarter of the steps are taken.
        lengths = jnp.minimum(lengths * jnp.where(is_taken, 1.06**3, 1 / 1.06), 1)
        return x, jnp.where(is_taken, new_logs, logs), lengths, centres + (x - centres) / 24

    start = x, log_density(x), jnp.full(count, 0.005, x.dtype), x
    _, logs, lengths, centres = lax.fori_loop(jnp.int32(0), jnp.int32(num_steps), step, start)
    widths = lengths * math.sqrt(dim) / 2.6

    def take(logs: Array, _: None) -> tuple[Array, Array]:
        """Take the highest point that is left, and drop all those of its mode."""
        top = jnp.argmax(logs)
        squares = (((centres - centres[top][None]) / spread) ** 2).mean(1)
        is_near = squares < 9 * jnp.maximum(widths, widths[top]) ** 2
        return jnp.where(is_near & (widths < 4 * widths[top]), -jnp.inf, logs), top

    tops = lax.scan(take, jnp.nan_to_num(logs, nan=-jnp.inf), length=most_peaks)[1]
    scales = (1.2 * widths[tops, None] * spread)[:, None]
    eye = jnp.eye(dim, dtype=x.dtype)[None]
    shares = jnp.full(most_peaks, 1 / most_peaks, x.dtype)
    return GaussianMixture(shares, centres[tops], eye * scales**2, eye / scales)
