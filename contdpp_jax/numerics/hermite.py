"""Orthonormal Hermite functions of any degree.

The function h_n is the Hermite polynomial of degree n times exp(-z²/2), scaled to have norm 1. All
are computed by their three-term recurrence. The difficulty is that the Gaussian factor underflows
where a function of high degree still has mass.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.plumbing.devices import on_gpu
from contdpp_jax.plumbing.loops import shared_max

_State = tuple[Array, Array, Array]


def hermite_reach(count: int) -> float:
    """The distance from 0 beyond which each of the first ``count`` functions has mass < 1e-19."""
    return math.sqrt(2 * count) + 5.3


def _plain_limit(dtype: np.dtype) -> float:
    """The largest |z| at which exp(-z²/4) safely avoids underflow in ``dtype``."""
    return math.sqrt(-3.9 * math.log(np.finfo(dtype).tiny))


def _steps(count: int, dtype: np.dtype) -> np.ndarray:
    """The coefficients (a, b) of h_(n+1) = a z h_n - b h_(n-1), as ``(count, 2)``."""
    n = np.arange(count)
    return np.sqrt([2 / (n + 1), n / (n + 1)]).T.astype(dtype)


def hermite_select(z: Array, degrees: Array, count: int) -> Array:
    """Evaluate chosen Hermite functions on each axis. This is not differentiable.

    The recurrence stops at the highest degree asked for, which is seldom near ``count``.

    Args:
        z: ``(d, n)`` coordinates, within ``hermite_reach(count)`` of 0.
        degrees: ``(d, k)`` degrees.
        count: A static bound that all the degrees are below.

    Returns:
        ``(d, k, n)`` values. Entry ``[a, j]`` is the function of degree ``degrees[a, j]`` at
        ``z[a]``.
    """
    # Functions of higher degree have mass where exp(-z²/4) underflows in float32.
    most_selected = 128
    if count > most_selected:
        values, log_scale = hermite_functions(z, count)
        return values[degrees, np.arange(len(z))[:, None]] * jnp.exp(log_scale)[:, None]
    size = 32 if on_gpu() else 8  # The degrees in one iteration, which fuse into one kernel.
    steps = jnp.asarray(_steps(count + -count % size, z.dtype).reshape(-1, size, 2))
    half = jnp.exp(-z * z / 4)

    def advance(group: Array, state: _State) -> _State:
        before, current, chosen = state
        row = steps[group]
        for i in range(size):
            chosen = jnp.where((degrees == size * group + i)[..., None], current[:, None], chosen)
            before, current = current, row[i, 0] * z * current - row[i, 1] * before
        return before, current, chosen

    empty = jnp.zeros((*degrees.shape, z.shape[1]), z.dtype)
    start = jnp.zeros_like(z), math.pi**-0.25 * half, empty
    groups = shared_max(degrees) // size + 1
    return lax.fori_loop(jnp.int32(0), groups, advance, start)[2] * half[:, None]


def hermite_functions(z: Array, count: int) -> tuple[Array, Array]:
    """Evaluate h_0, ..., h_(count-1) at ``z``, in a scaled form that does not underflow.

    Half of the Gaussian factor is left in the scale, which doubles the range before underflow. If
    the functions reach beyond even that range, the recurrence is rescaled as it goes.

    Returns:
        ``values`` of shape ``(count, *z.shape)``, and ``log_scale`` of shape ``z.shape``. The
        functions are ``values * exp(log_scale)``.
    """
    steps = jnp.asarray(_steps(count, z.dtype))
    limit = _plain_limit(z.dtype)
    peak = math.pi**-0.25

    if hermite_reach(count) <= limit:

        def plain(pair: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], Array]:
            return (pair[1], step[0] * z * pair[1] - step[1] * pair[0]), pair[1]

        start = jnp.where(jnp.abs(z) < limit, peak * jnp.exp(-z * z / 4), 0)
        return lax.scan(plain, (jnp.zeros_like(z), start), steps)[1], -z * z / 4

    rescale_bits = 20  # The recurrence is divided by 2 to this power whenever it passes that.

    def rescaled(state: _State, step: Array) -> tuple[_State, tuple[Array, Array]]:
        before, current, shifts = state
        after = step[0] * z * current - step[1] * before
        large = jnp.abs(after) > 2.0**rescale_bits
        factor = jnp.where(large, 2.0**-rescale_bits, 1).astype(z.dtype)
        new_state = current * factor, after * factor, shifts + large.astype(shifts.dtype)
        return new_state, (current, shifts)

    first: _State = (jnp.zeros_like(z), jnp.full_like(z, peak), jnp.zeros(z.shape, jnp.int32))
    values, shifts = lax.scan(rescaled, first, steps)[1]
    logs = shifts.astype(z.dtype) * (rescale_bits * math.log(2))
    return values * jnp.exp(logs - logs[-1:]), logs[-1] - z * z / 2
