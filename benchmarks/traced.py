"""Calls whose kernel is built inside ``jit``, in float32 and two dimensions."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import contdpp_jax as cd
from benchmarks.common import best, duration, gaussian_kernel, matern_kernel, once, print_table

KEY, K, SETS, EXAMPLES = jax.random.key(0), 5, 256, 32
SCALES = 0.02, 0.1, 0.3, 0.5, 0.7, 1.0, 2.0, 5.0, 20.0
POINTS = np.random.default_rng(0).uniform(size=(EXAMPLES, K, 2)).astype(np.float32)


def box_kernel(scale: Any) -> cd.Kernel:
    return cd.Kernel(cd.quality.Uniform([0, 0], 1.0), cd.similarity.Gaussian(scale))


def across_scales() -> str:
    draw = jax.jit(lambda scale: cd.KDPP(gaussian_kernel(2, scale), K).sample(KEY, SETS))
    first = once(lambda: draw(1.0))
    times = best(*(functools.partial(draw, scale) for scale in SCALES))
    return (
        f"{SETS} Gaussian sets take from {duration(min(times))} to {duration(max(times))} over the "
        f"scales {SCALES[0]} to {SCALES[-1]}: {max(times) / min(times):.1f}× (at most 10×, goal "
        f"3×). The first call takes {duration(first)}."
    )


def score_step(source: Callable[[Any], Any], **options: Any) -> Callable[[Any], Any]:
    """The mean score of the examples and its gradient, given a scale for each."""

    def loss(scales: Any) -> jax.Array:
        score = jax.vmap(lambda s, x: cd.KDPP(source(s), K).log_prob(x, **options))
        return score(scales, POINTS).mean()

    return jax.jit(jax.value_and_grad(loss))


def rows() -> Iterator[list[str]]:
    gaussian, matern = (functools.partial(f, 2) for f in (gaussian_kernel, matern_kernel))
    wide, narrow = jnp.geomspace(0.02, 20, EXAMPLES), jnp.geomspace(0.05, 0.5, EXAMPLES)

    def draws(source: Callable[[Any], cd.Kernel]) -> Callable[[Any], Any]:
        return lambda scale: cd.KDPP(source(scale), K).sample(KEY, SETS)

    ranked = score_step(lambda scale: cd.spectral(gaussian(scale), 64))
    pairs = [
        ("32 Gaussian scores and their gradient", score_step(gaussian), "`rank=64`", ranked, wide),
        (
            "32 Matérn scores and their gradient",
            score_step(matern),
            "`num_samples=8192`",
            score_step(matern, num_samples=8192),
            narrow,
        ),
        ("256 Gaussian sets, scale 10", jax.jit(draws(gaussian)), "eager", draws(gaussian), 10.0),
        ("256 sets on a box, scale 2", jax.jit(draws(box_kernel)), "eager", draws(box_kernel), 2.0),
    ]
    for name, ours, other, theirs, scale in pairs:
        works = [functools.partial(function, scale) for function in (ours, theirs)]
        first, _ = map(once, works)
        mine, peer = best(*works) if once(works[1]) < 1 else map(once, works)
        yield [
            name,
            duration(mine),
            f"{other}: {duration(peer)}",
            f"{mine / peer:.2g}×",
            duration(first),
        ]


if __name__ == "__main__":
    print("\n" + across_scales())
    print_table(["Work", "Under `jit`", "Beside", "Share of its time", "First call"], rows())
