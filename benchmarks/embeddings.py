"""Reranking and training on 64 padded lists of embeddings, beside plain JAX and pyversity.

The plain code checks nothing. It is timed both under ``vmap`` and a list at a time, and the faster
counts. Then a composed similarity is timed beside its parts, and a posterior beside its prior.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import contdpp_jax as cd
from benchmarks.common import best, duration, once, print_table
from contdpp_jax.routes.walk import walking

S, K = cd.similarity, 10
RANDOM = np.random.default_rng(0)
ITEMS = RANDOM.standard_normal((64, 200, 384), np.float32) + np.float32(0.3)
SCORES = RANDOM.standard_normal((64, 200), np.float32)
MASK = np.arange(200) < RANDOM.integers(100, 201, (64, 1))
CHOSEN = np.arange(0, 100, K)


def plain_matrix(items: Array, scores: Array, mask: Array) -> Array:
    lengths = jnp.where(mask, jnp.exp(scores / 2), 0) / jnp.linalg.norm(items, axis=1)
    return (rows := items * lengths[:, None]) @ rows.T


def plain_select(*one: Array) -> Array:
    matrix = plain_matrix(*one)

    def step(state: tuple[Array, Array], slot: Array) -> tuple[Any, Array]:
        factor, gains = state
        pivot = gains.argmax()
        new = (matrix[pivot] - factor[:, pivot] @ factor) / jnp.sqrt(gains[pivot])
        return (factor.at[slot].set(new), (gains - new * new).at[pivot].set(-jnp.inf)), pivot

    return jax.lax.scan(step, (jnp.zeros((K, len(matrix))), matrix.diagonal()), jnp.arange(K))[1]


def plain_score(*one: Array) -> Array:
    matrix = plain_matrix(*one)

    def step(sums: Array, value: Array) -> tuple[Array, None]:
        return sums.at[1:].add(value * sums[:-1]), None

    total = jax.lax.scan(step, jnp.eye(K + 1)[0], jnp.linalg.eigvalsh(matrix))[0][K]
    factor = jnp.linalg.cholesky(matrix[CHOSEN][:, CHOSEN])
    return 2 * jnp.log(factor.diagonal()).sum() - jnp.log(total)


def select(items: Array, scores: Array, mask: Array) -> Array:
    return cd.finite.select(items, K, S.Cosine(), log_weights=scores, mask=mask)


def score(items: Array, scores: Array, mask: Array) -> Array:
    return cd.finite.log_prob(items, CHOSEN, S.Cosine(), log_weights=scores, mask=mask)


def gradient(function: Callable) -> Callable:
    return jax.value_and_grad(lambda *arrays: function(*arrays).mean(), (0, 1))


def rows() -> Iterator[list[str]]:
    arrays = jax.device_put((ITEMS, SCORES, MASK))
    for name, ours, plain, wrap in (
        ("choose 10 (at least 1×, goal 3×)", select, plain_select, lambda function: function),
        ("the likelihood's gradient (0.8×, 2×)", score, plain_score, gradient),
    ):
        forms = ours, jax.vmap(plain), lambda *a, plain=plain: jax.lax.map(lambda b: plain(*b), a)
        programs = [jax.jit(wrap(form)) for form in forms]
        works = [functools.partial(program, *arrays) for program in programs]
        firsts, times = [once(work) for work in works], best(*works)
        peer = 1 + int(np.argmin(times[1:]))
        for mine, theirs in zip(*(jax.tree.leaves(works[i]()) for i in (0, peer)), strict=True):
            np.testing.assert_allclose(mine, theirs, rtol=1e-3, atol=1e-4)
        sizes = [p.lower(*arrays).compile().memory_analysis().temp_size_in_bytes for p in programs]
        yield [
            name,
            f"{duration(times[0])} for {duration(times[peer])}: **{times[peer] / times[0]:.1f}×**",
            f"{duration(firsts[0])} for {duration(firsts[peer])}",
            f"{sizes[0] / 1e6:.0f} MB for {sizes[peer] / 1e6:.0f} MB",
        ]


def one_list() -> str:
    from pyversity import diversify

    x, scores = ITEMS[0, :100], SCORES[0, :100]
    works = (
        lambda: cd.finite.select(x, K, S.Cosine(), log_weights=scores),
        lambda: cd.finite.select(x, K, log_weights=scores),
        lambda: diversify(x, scores, k=K, strategy="dpp").indices,
    )
    first, *_ = map(once, works)
    ours, default, theirs = map(duration, best(*works, turns=50))
    return (
        f"One eager list of 100 rows takes {ours} (at most 1 ms), after a first call of "
        f"{duration(first)}. With the default similarity it takes {default}. "
        f"pyversity takes {theirs}."
    )


def draws(similarity: Any, given: np.ndarray | None = None) -> Callable[[], Any]:
    given = np.zeros((0, 2)) if given is None else given
    kernel = cd.Kernel(cd.quality.Uniform([0, 0], 1.0), similarity)
    process = cd.KDPP(kernel, K + len(given), route="walk").condition(given)
    work = functools.partial(process.sample, jax.random.key(0), 2048, progress=False)
    once(work)
    return work


def composed() -> str:
    a, b = S.Matern(0.15), S.Periodic(0.7)
    first, second, *both = best(*map(draws, (a, b, a + b, a * b)))
    shares = [f"{seconds / (first + second):.2f}" for seconds in both]
    return (
        f"Draws under a sum and a product take {' and '.join(shares)} of their parts' (at most 1)."
    )


def posterior() -> str:
    seen, noisy = RANDOM.uniform(size=(40, 2)), S.Matern(0.6, 2.5) + 0.01 * S.Equal()
    work = draws(noisy, seen)
    unguessed = mock.patch.object(walking, "guessed_bound", lambda target: None)(work)
    ours, unprobed = best(work, unguessed)
    return (
        f"A batch of 10 from a noisy posterior, given 40 points, takes {duration(ours / 2048)}. "
        f"Under the prior's bound it takes {duration(unprobed / 2048)}: {unprobed / ours:.1f}×."
    )


if __name__ == "__main__":
    header = ["Work", "Speed", "First call (within 3×)", "Scratch memory (within 2×)"]
    print_table(header, rows())
    print("", one_list(), composed(), posterior(), sep="\n")
