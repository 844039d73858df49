"""Our own numerical routines, beside the ones in JAX that they replace. All run in float32."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.common import best, duration, once, print_table
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.linalg import inverse_lower, inverse_root
from contdpp_jax.numerics.waves import cos_sin
from contdpp_jax.spectra.eigenvalues.multi_indices import log_tails

KEY = jax.random.key(0)


def running(data: Any, *functions: Callable) -> list[float]:
    """The seconds of a jitted call of each function."""
    return best(*(functools.partial(jax.jit(function), data) for function in functions), turns=50)


def compiling(data: Any, *functions: Callable) -> list[float]:
    """The least seconds that the gradient of each function takes to compile."""

    def build(function: Callable) -> None:
        jax.jit(jax.grad(lambda x: function(x).sum())).lower(data).compile()

    return [min(once(functools.partial(build, f)) for _ in range(3)) for f in functions]


def random_loops() -> list[float]:
    """In each of 100 steps, each of 32 lanes adds 64 new uniforms to its totals."""

    def loop(draw: Callable, lanes: jax.Array) -> jax.Array:
        def one_lane(lane: jax.Array) -> jax.Array:
            return lax.fori_loop(0, 100, lambda i, total: total + draw(lane, i), jnp.zeros(64))

        return jax.vmap(one_lane)(lanes)

    def ours(key: jax.Array) -> jax.Array:
        return loop(lambda seed, i: streams.uniforms(seed, i, (64,)), streams.seeds(key, (32,)))

    def theirs(key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, 32)
        return loop(lambda lane, i: jax.random.uniform(jax.random.fold_in(lane, i), (64,)), keys)

    return running(KEY, ours, theirs)


def rows() -> Iterator[list[str]]:
    angles = 10 * jax.random.normal(KEY, (65536,))
    roots = jax.random.normal(KEY, (100, 15, 30))
    times = {
        "`streams`, in a loop of 32 lanes × 64 uniforms": random_loops(),
        "`cos_sin`, on 65,536 angles": running(angles, cos_sin, lambda x: (jnp.cos(x), jnp.sin(x))),
        "`inverse_root`, on 100 matrices of 15 × 15": running(
            roots @ roots.mT,
            jax.vmap(inverse_root),
            jax.vmap(lambda matrix: inverse_lower(jnp.linalg.cholesky(matrix))),
        ),
        "compiling the gradient of `log_tails`, over 256 values": compiling(
            np.zeros((1, 256), np.float32),
            lambda logs: log_tails(logs, jnp.zeros(1)),
            lambda logs: lax.cumlogsumexp(logs, axis=1, reverse=True),
        ),
    }
    for name, (ours, theirs) in times.items():
        yield [name, duration(ours), duration(theirs), f"{theirs / ours:.1f}×"]


if __name__ == "__main__":
    print_table(["Routine", "Ours", "JAX's", "Ratio"], rows())
