"""Counter-based random streams for inner loops.

A stream is named by a *seed* of two 32-bit words, drawn from the caller's key. Its random words are
Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011), JAX's own generator, applied to pairs (counter,
position). A loop passes its iteration number as the *counter*, and the position runs over the words
that it asks for.

So no key needs to be split or folded, each of which would compile and run as a loop of its own on a
CPU. The same seed and counter always give the same words, so each use needs a new counter.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.plumbing.checks import as_key, float_type, is_traced
from contdpp_jax.plumbing.devices import device_of, on_cpu
from contdpp_jax.plumbing.loops import repeat_while
from contdpp_jax.plumbing.meshes import outside_the_trace
from contdpp_jax.plumbing.transforms import materialised


def seeds(key: Array, shape: tuple[int, ...] = ()) -> Array:
    """Return the seeds of independent streams, with shape ``(*shape, 2)``."""
    return words(_root(key), 0, (*shape, 2))


def batch_seeds(key: Array, count: int) -> Array:
    """Return ``seeds(key, (count,))``, for the lanes of a batch.

    On a CPU, those of a concrete key are made in NumPy, so that a new count compiles nothing.
    """
    root = _root(key)
    if is_traced(root) or not on_cpu() or not root.is_fully_addressable:
        return seeds_from(key, np.uint32(0), count)
    second = np.arange(2 * count, dtype=np.uint32)
    made = _threefry(np.asarray(root)[:, None], np.zeros_like(second), second).reshape(count, 2)
    with outside_the_trace():
        return jax.device_put(made, device_of(key))


@functools.partial(jax.jit, static_argnums=2)
def seeds_from(key: Array, first: Any, count: int) -> Array:
    """Return ``count`` rows of a longer batch's ``seeds``, starting at the row ``first``."""
    positions = 2 * jnp.asarray(first, jnp.uint32) + lax.iota(jnp.uint32, 2 * count)
    return _threefry(_root(key), jnp.zeros_like(positions), positions).reshape(count, 2)


def _root(key: Array) -> Array:
    """Return the seed that stands for a typed key of any generator."""
    if jax.random.key_impl(key) == "threefry2x32":
        return jax.random.key_data(key)
    return jax.random.bits(key, (2,), jnp.uint32)


def words(seed: Array, counter: Array | int, shape: tuple[int, ...]) -> Array:
    """Return random 32-bit words of this ``shape``. Different counters give independent words."""
    second = lax.iota(jnp.uint32, math.prod(shape))
    first = jnp.broadcast_to(jnp.asarray(counter).astype(jnp.uint32), second.shape)
    # The barrier stops XLA from computing the hash again in each consumer.
    return lax.optimization_barrier(_threefry(seed, first, second)).reshape(shape)


def _threefry(seed: Any, first: Any, second: Any) -> Any:
    """Hash each pair of words (first, second) to one word, in JAX or in NumPy."""
    # These rotations and this parity word are part of the definition of Threefry.
    rotations = ((13, 15, 26, 6), (17, 29, 16, 24))
    parity = 0x1BD11BDA
    schedule = (seed[0], seed[1], seed[0] ^ seed[1] ^ np.uint32(parity))
    first = first + schedule[0]
    second = second + schedule[1]
    for i in range(1, 6):
        for r in rotations[(i - 1) % 2]:
            first += second
            second = ((second << r) | (second >> (32 - r))) ^ first
        first = first + schedule[i % 3]
        second = second + schedule[(i + 1) % 3] + np.uint32(i)
    return first ^ second


def to_uniform(bits: Array) -> Array:
    """A number strictly between 0 and 1 from each word."""
    spare = max(32 - np.finfo(float_type()).nmant, 0)
    return ((bits >> spare).astype(float_type()) + 0.5) * 2.0 ** (spare - 32)


def to_index(bits: Array, total: Array) -> Array:
    """An integer below ``total`` from each word: floor(bits · total / 2³²), in 32 bits."""
    count = total.astype(jnp.uint32)
    # Long multiplication of the high and low 16-bit halves, which cannot overflow.
    b1, b0 = bits >> 16, bits & 0xFFFF
    c1, c0 = count >> 16, count & 0xFFFF
    middle = b1 * c0 + (b0 * c0 >> 16)
    carry = (b0 * c1 + (middle & 0xFFFF)) >> 16
    return (b1 * c1 + (middle >> 16) + carry).astype(jnp.int32)


def uniforms(seed: Array, counter: Array | int, shape: tuple[int, ...]) -> Array:
    """Return uniforms in (0, 1) of this ``shape``, made from the stream's ``words``."""
    return to_uniform(words(seed, counter, shape))


def from_key(key: Array, shape: tuple[int, ...]) -> Array:
    """Return uniforms from a JAX key, which are the same in either precision up to rounding."""
    return uniforms(seeds(as_key(key)), 0, shape)


def to_key(pair: Array) -> Array:
    """A JAX key from two words, for code that needs one."""
    return jax.random.wrap_key_data(pair, impl="threefry2x32")


def to_normal(uniform: Array) -> Array:
    """A standard normal from each uniform."""
    return math.sqrt(2) * lax.erf_inv(2 * uniform - 1)


def to_laplace(uniform: Array) -> Array:
    """A standard Laplace draw from each uniform."""
    centred = 2 * uniform - 1
    return jnp.sign(centred) * jnp.log1p(-jnp.abs(centred))


def log_gammas(seed: Array, shapes: Array) -> Array:
    """Return the logarithms of Gamma(``shapes``) draws, using the stream's counters 0, 1, ...

    Marsaglia and Tsang's rejection method draws from Gamma(shape + 1), and keeps 95% of its tries
    or more. Multiplying by a uniform to the power 1 / shape then lowers the shape by 1.
    """
    # An accelerator makes this many tries at a time. Fewer than one draw in 100,000 needs more.
    usual_tries = 4
    d = shapes + 2 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Try once more for each draw. One that is not yet accepted holds infinity."""
        counter, draws = state
        first, test, lowering = materialised(uniforms(seed, counter, (3, *shapes.shape)))
        z = materialised(to_normal(first))
        w = z * lax.rsqrt(9 * d)
        log_v = 3 * jnp.log1p(w)
        fails = (w <= -1) | (jnp.log(test) > z * z / 2 + d * (log_v - w * (3 + w * (3 + w))))
        new = jnp.where(fails, jnp.inf, log_v + jnp.log(lowering) / shapes)
        return counter + 1, jnp.where(draws == jnp.inf, new, draws)

    start = jnp.int32(0), jnp.full_like(d, jnp.inf)
    _, draws = repeat_while(lambda state: state[1] == jnp.inf, attempt, start, usual_tries)
    return draws + jnp.log(d)
