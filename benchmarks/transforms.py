"""Draws under ``vmap`` and ``scan``, as a share of the speed of one jitted batch."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

import contdpp_jax as cd
from benchmarks.common import best, duration, gaussian_kernel, matern_kernel, print_table

KEY, K, SETS, GROUPS = jax.random.key(0), 10, 256, 8
SOURCES: dict[str, Callable[[float], Any]] = {
    "walk": lambda scale: matern_kernel(2, scale / 2),
    "`spectral`": lambda scale: cd.spectral(gaussian_kernel(2, scale), 128),
    "`nystrom`": lambda scale: cd.nystrom(KEY, gaussian_kernel(2, scale), 64),
    "`rff`": lambda scale: cd.rff(KEY, gaussian_kernel(2, scale), 64),
}


def programs(source: Callable[[float], Any]) -> list[Callable[[], Any]]:
    """The same number of sets: a batch, and by keys, by stacked processes and in a loop."""
    processes = [cd.KDPP(source(0.5 + 0.002 * i), K) for i in range(GROUPS)]
    one, stacked = processes[0], jax.tree.map(lambda *a: jnp.stack(a), *processes)
    keys, some = jax.random.split(KEY, SETS), SETS // GROUPS
    calls = [
        (lambda p, keys: p.sample(keys[0], (SETS,)), one, keys),
        (lambda p, keys: jax.vmap(p.sample)(keys), one, keys),
        (jax.vmap(lambda p, key: p.sample(key, (some,))), stacked, keys[:GROUPS]),
        (lambda p, keys: jax.lax.map(lambda key: p.sample(key, (some,)), keys), one, keys[:GROUPS]),
        (lambda p, keys: jax.lax.map(p.sample, keys), one, keys),
    ]
    return [jax.tree_util.Partial(jax.jit(f), *arguments) for f, *arguments in calls]


def rows() -> Iterator[list[str]]:
    for name, source in SOURCES.items():
        batch, *others = best(*programs(source))
        yield [name, duration(batch / SETS), *(f"{batch / other:.2f}" for other in others)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", cd.TruncationWarning)
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
    header = [
        "Source",
        "A set in a batch",
        "`vmap`, keys",
        "`vmap`, kernels",
        "`scan`, batches",
        "`scan`, single",
    ]
    print_table(header, rows())
