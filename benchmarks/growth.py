"""How the time grows at ten times the usual size."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import contdpp_jax as cd
from benchmarks.common import (
    duration,
    gaussian_kernel,
    matern_kernel,
    once,
    peak_bytes,
    print_table,
    steady,
)


def sets(dim: int, k: int, count: int, scale: float = 0.5) -> Callable[[], Any]:
    process = cd.KDPP(cd.spectral(gaussian_kernel(dim, scale)), k)
    return lambda: process.sample(jax.random.key(0), (count,))


def walks(dim: int, k: int, count: int) -> Callable[[], Any]:
    """At a scale that keeps the repulsion about level as d and k change."""
    process = cd.KDPP(matern_kernel(dim, 0.6 * dim**0.5 / k ** (1 / min(dim, 3))), k)
    return lambda: process.sample(jax.random.key(0), (count,), progress=False)


def working_bytes(count: int) -> int:
    """What XLA sets aside for a jitted batch of walks, beyond its result."""
    process = cd.KDPP(matern_kernel(2, 0.2), 20)
    draw = jax.jit(lambda key: process.sample(key, (count,))).lower(jax.random.key(0)).compile()
    memory = draw.memory_analysis()
    return max(memory.temp_size_in_bytes - memory.output_size_in_bytes, 0)


def chains(dim: int, count: int) -> Callable[[], Any]:
    sampler = cd.Gibbs(gaussian_kernel(dim, 0.2 * dim**0.5), 15)
    return lambda: cd.run_chains(
        jax.random.key(0), sampler, num_chains=count, num_draws=32, progress=False
    )


def rows() -> Iterator[list[str]]:
    pairs = {
        "draws, 1,000 → 10,000": (lambda n: sets(2, 20, 1000 * n), 10),
        "draws of the walk, 256 → 2,560": (lambda n: walks(2, 20, 256 * n), 10),
        "d of the walk, 10 → 100": (lambda n: walks(10 * n, 20, 128), 10),
        "k of the walk, 20 → 200": (
            lambda n: walks(2, 20 * n, 64),
            1000 * math.log(200) / math.log(20),
        ),
        "chains, 100 → 1,000": (lambda n: chains(1, 100 * n), 10),
        "d of `spectral`, 20 → 200": (lambda n: sets(20 * n, 20, 64, 2.0), 10),
        "d of `Gibbs`, 10 → 100": (lambda n: chains(10 * n, 20), 10),
        "k, 20 → 200": (lambda n: sets(2, 20 * n, 32), 1000 * math.log(200) / math.log(20)),
    }
    for name, (build, allowed) in pairs.items():
        usual, large = (steady(build(n), 3)[0] for n in (1, 10))
        yield [name, duration(usual), duration(large), f"{large / usual:.1f}×", f"{allowed:,.0f}×"]


def main() -> None:
    million, before = sets(2, 20, 10**6), peak_bytes()
    output = np.dtype(jax.dtypes.canonicalize_dtype(float)).itemsize * 40 * 10**6
    seconds = once(million)
    print(
        f"\nA million sets of k = 20 take {seconds:.0f} s. They fill {output / 1e6:.0f} "
        "MB, and the "
        f"process peaks at {peak_bytes() / 1e6:.0f} MB ({before / 1e6:.0f} MB before)."
    )
    print(f"One set of k = 20 in d = 2 takes {duration(steady(sets(2, 20, 1), 21)[0])}.")
    print(f"One set of k = 1,000 in d = 2 takes {duration(steady(sets(2, 1000, 1), 1)[0])}.")
    few, many = (working_bytes(count) / 1e6 for count in (1024, 102400))
    print(
        f"Beside a copy of its result, a walk needs {few:.1f} MB for 1,024 sets, "
        f"and {many:.1f} MB for 102,400."
    )
    print_table(["Ten times the", "Usual", "Large", "Growth", "Linear, or k³ log k"], rows())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
    main()
