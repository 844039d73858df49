"""A network that gives each example a kernel, trained by its likelihood, beside plain JAX.

Each step is the loss of 32 examples and its gradient, in float32. The plain code takes the midpoint
rule on a 16 × 16 grid, checks nothing, and knows nothing of its own error.
"""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions

import contdpp_jax as cd
from benchmarks.common import best, duration, once, print_table

EXAMPLES, SIDE, SLOTS, MODES, HIDDEN = 32, 16, 16, 3, 32
RANDOM = np.random.default_rng(0)
INPUTS = RANDOM.normal(size=(EXAMPLES, 8)).astype(np.float32)
SETS = cd.PointSet(
    RANDOM.uniform(size=(EXAMPLES, SLOTS, 2)).astype(np.float32),
    np.arange(SLOTS) < RANDOM.integers(4, 12, (EXAMPLES, 1)),
)


def mixture(outputs: Array) -> Any:
    centres, logits, widths = jnp.split(outputs, [2 * MODES, 3 * MODES])
    parts = distributions.Normal(
        jax.nn.sigmoid(centres).reshape(MODES, 2), 0.15 * jnp.exp(widths)[:, None]
    )
    return distributions.MixtureSameFamily(
        distributions.Categorical(logits=logits), parts.to_event(1)
    )


def network(outputs: Array, x: Array) -> Array:
    first, bias, second = jnp.split(outputs, [2 * HIDDEN, 3 * HIDDEN])
    return jnp.tanh(x @ (8 * first.reshape(2, HIDDEN)) + bias) @ second / 2


def pixels(outputs: Array, x: Array) -> Array:
    cell = jnp.minimum(x * SIDE, SIDE - 1).astype(int)
    return outputs.reshape(SIDE, SIDE)[cell[..., 0], cell[..., 1]]


# For each quality: the number of outputs, the library's quality, and log q² for the plain code.
QUALITIES: dict[str, tuple[int, Callable, Callable]] = {
    "an `Image`": (
        SIDE**2,
        lambda outputs: cd.quality.Image(jnp.exp(outputs).reshape(SIDE, SIDE), 0.0, 1.0),
        pixels,
    ),
    "a mixture as a `Density`": (
        4 * MODES,
        lambda outputs: cd.quality.Density(mixture(outputs)),
        lambda outputs, x: mixture(outputs).log_prob(x),
    ),
    "a `Weighted` network": (
        4 * HIDDEN,
        lambda outputs: cd.quality.Weighted(
            cd.quality.Uniform([0, 0], 1.0), jax.tree_util.Partial(network, outputs)
        ),
        network,
    ),
}


def ours(quality: Callable, outputs: Array, scale: Array, sets: cd.PointSet) -> Array:
    kernel = cd.Kernel(quality(outputs), cd.similarity.Gaussian(scale), np.log(10))
    return cd.DPP(kernel, 2 * SLOTS).log_prob(sets)


def plain(log_square: Callable, outputs: Array, scale: Array, sets: cd.PointSet) -> Array:
    def log_det(x: Array, weights: Array, diagonal: Array) -> Array:
        matrix = jnp.exp(-((x[:, None] - x[None]) ** 2).sum(-1) / (2 * scale**2))
        factor = jnp.linalg.cholesky(weights[:, None] * matrix * weights[None] + jnp.diag(diagonal))
        return 2 * jnp.log(jnp.diag(factor)).sum()

    def root(x: Array) -> Array:
        return jnp.exp((log_square(outputs, x) + np.log(10)) / 2)

    grid = (jnp.indices((SIDE, SIDE)).reshape(2, -1).T + 0.5) / SIDE
    above = log_det(sets.points, root(sets.points) * sets.mask, 1.0 - sets.mask)
    return above - log_det(grid, root(grid) / SIDE, jnp.ones(len(grid)))


def step(score: Callable, width: int, is_batched: bool = True) -> Callable[[], Any]:
    """Return a jitted step, whose examples are mapped by ``vmap`` or else one after another."""

    def loss(weights: Array, inputs: Array, sets: cd.PointSet) -> Array:
        def one(example: tuple[Array, cd.PointSet]) -> Array:
            outputs = example[0] @ weights
            return score(outputs[1:], 0.05 * jnp.exp(outputs[0]), example[1])

        mapped = jax.vmap(one) if is_batched else functools.partial(jax.lax.map, one)
        return -mapped((inputs, sets)).mean()

    weights = 0.1 * np.random.default_rng(1).normal(size=(8, 1 + width)).astype(np.float32)
    return functools.partial(jax.jit(jax.value_and_grad(loss)), weights, INPUTS, SETS)


def rows() -> Iterator[list[str]]:
    for name, (width, quality, log_square) in QUALITIES.items():
        # Several batched factorisations in one program can deadlock a machine with two cores.
        theirs = step(functools.partial(plain, log_square), width, jax.default_backend() != "cpu")
        works = step(functools.partial(ours, quality), width), theirs
        firsts = [once(work) for work in works]
        times = best(*works)
        yield [
            name,
            *(f"{duration(a)} for {duration(b)}: **{a / b:.1f}×**" for a, b in (times, firsts)),
            f"{abs(works[0]()[0] - works[1]()[0]):.3f}",
        ]


def across_scales() -> str:
    def score(scale: Array) -> Array:
        kernel = cd.Kernel(
            cd.quality.Uniform([0, 0], 1.0), cd.similarity.Gaussian(scale), np.log(10)
        )
        return cd.DPP(kernel, 2 * SLOTS).log_prob(SETS).mean()

    both, scales = jax.jit(jax.value_and_grad(score)), (0.03, 0.01, 0.003)
    times = best(*(functools.partial(both, scale) for scale in scales))
    return (
        f"A step of Uniform × Gaussian takes {', '.join(map(duration, times))} at the scales "
        f"{scales}: {max(times) / min(times):.1f}× (at most 3×)."
    )


def in_many_dimensions() -> str:
    def process(scale: Array) -> cd.KDPP:
        quality = cd.quality.Gaussian(np.zeros(8), 1.0)
        return cd.KDPP(cd.Kernel(quality, cd.similarity.Matern(scale)), 10)

    error = jax.jit(lambda scale: process(scale).log_normalizer_error())(3.0)
    both = functools.partial(
        jax.jit(jax.value_and_grad(lambda s: process(s).log_normalizer())), 3.0
    )
    once(both)
    start = time.process_time()
    best(both, turns=10)
    return (
        f"An estimate and its gradient, for k = 10 in eight dimensions, take "
        f"{duration((time.process_time() - start) / 10)} of CPU (at most 50 ms), with a standard "
        f"error of {error:.3f} (at most 0.1)."
    )


if __name__ == "__main__":
    header = [
        "The quality",
        "A step (at most 3×, goal 1×)",
        "The first (3×, 1.5×)",
        "Losses differ",
    ]
    print_table(header, rows())
    print("", across_scales(), in_many_dimensions(), sep="\n")
