"""Orthonormal Hermite functions of any degree."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.devices import on_gpu
from contdpp_jax.numerics.loops import shared_max

_State = tuple[Array, Array, Array]
# The degrees in one turn of ``hermite_select``'s loop, which fuse into one kernel.
_BLOCK, _GPU_BLOCK = 8, 32
_MOST_SELECTED = 128  # Higher degrees have mass where exp(-z²/4) underflows in float32.
_RESCALE_BITS = 20  # The recurrence is divided by 2 to this power whenever it passes that.


def hermite_reach(count: int) -> float:
    """Beyond this, each of the first ``count`` functions has mass under 1e-19."""
    return math.sqrt(2 * count) + 5.3


def _plain_limit(dtype: np.dtype) -> float:
    """Up to this |z|, exp(-z²/4) does not underflow."""
    return math.sqrt(-3.9 * math.log(np.finfo(dtype).tiny))


def _steps(count: int, dtype: np.dtype) -> np.ndarray:
    """(a, b) in h_(n+1) = a z h_n - b h_(n-1)."""
    n = np.arange(count)
    return np.sqrt([2 / (n + 1), n / (n + 1)]).T.astype(dtype)


def hermite_select(z: Array, degrees: Array, count: int) -> Array:
    """h_degrees[a, j](z[a]) as ``(d, k, n)``, for z within reach. Not differentiable.

    The recurrence stops at the highest degree asked for, which is seldom near ``count``.
    """
    if count > _MOST_SELECTED:
        values, log_scale = hermite_functions(z, count)
        return values[degrees, np.arange(len(z))[:, None]] * jnp.exp(log_scale)[:, None]
    size = _GPU_BLOCK if on_gpu() else _BLOCK
    steps = jnp.asarray(_steps(count + -count % size, z.dtype).reshape(-1, size, 2))
    half = jnp.exp(-z * z / 4)

    def advance(block: Array, state: _State) -> _State:
        (before, current, chosen), row = state, steps[block]
        for i in range(size):
            chosen = jnp.where((degrees == size * block + i)[..., None], current[:, None], chosen)
            before, current = current, row[i, 0] * z * current - row[i, 1] * before
        return before, current, chosen

    empty = jnp.zeros((*degrees.shape, z.shape[1]), z.dtype)
    start = jnp.zeros_like(z), math.pi**-0.25 * half, empty
    blocks = shared_max(degrees) // size + 1
    return lax.fori_loop(jnp.int32(0), blocks, advance, start)[2] * half[:, None]


def hermite_functions(z: Array, count: int) -> tuple[Array, Array]:
    """h_0(z), ..., h_(count-1)(z) on a new first axis, as ``values * exp(log_scale)``.

    Half of the Gaussian factor is left in ``log_scale``, which doubles the range before
    underflow. Past that the recurrence is rescaled as it goes.
    """
    steps, limit = jnp.asarray(_steps(count, z.dtype)), _plain_limit(z.dtype)
    peak = math.pi**-0.25

    if hermite_reach(count) <= limit:

        def plain(pair: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], Array]:
            return (pair[1], step[0] * z * pair[1] - step[1] * pair[0]), pair[1]

        start = jnp.where(jnp.abs(z) < limit, peak * jnp.exp(-z * z / 4), 0)
        return lax.scan(plain, (jnp.zeros_like(z), start), steps)[1], -z * z / 4

    def rescaled(state: _State, step: Array) -> tuple[_State, tuple[Array, Array]]:
        before, current, shifts = state
        after = step[0] * z * current - step[1] * before
        large = jnp.abs(after) > 2.0**_RESCALE_BITS
        factor = jnp.where(large, 2.0**-_RESCALE_BITS, 1).astype(z.dtype)
        return (current * factor, after * factor, shifts + large.astype(shifts.dtype)), (
            current,
            shifts,
        )

    first: _State = (jnp.zeros_like(z), jnp.full_like(z, peak), jnp.zeros(z.shape, jnp.int32))
    values, shifts = lax.scan(rescaled, first, steps)[1]
    logs = shifts.astype(z.dtype) * (_RESCALE_BITS * math.log(2))
    return values * jnp.exp(logs - logs[-1:]), logs[-1] - z * z / 2
