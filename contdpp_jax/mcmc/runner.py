"""Running many chains in compiled stretches, and storing only the draws that are kept."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from contdpp_jax.mcmc.stepper import Stepper
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.batching import CACHE_ELEMENTS, chunk_size, map_chunks, map_devices
from contdpp_jax.numerics.checks import as_count, is_traced
from contdpp_jax.numerics.cores import map_cores
from contdpp_jax.numerics.progress import progress_bar
from contdpp_jax.numerics.transforms import compiled

_STRETCH = 32  # Draws in one compiled call. Fixed, so that any length of run shares it.
_CPU_LANES = 512  # The most chains in step.
_COPIES = 8  # About how many copies of its working numbers a chain holds on an accelerator.
_LEAST_CHAINS_A_THREAD = 8


def run(
    key: Array,
    stepper: Stepper,
    state: Any,
    num_chains: int,
    num_draws: int,
    burn_in: int,
    thin: int,
    progress: bool | None,
    mesh: Mesh | None,
) -> tuple[Any, Any, Any]:
    """The last state, and the kept draws and their information, on axes (chain, draw).

    A step's stream depends on the key, the chain and the step's number alone.
    """
    num_draws, burn_in = as_count(num_draws, "num_draws", 1), as_count(burn_in, "burn_in")
    thin = as_count(thin, "thin", 1)
    seeds = streams.batch_seeds(key, num_chains)
    if state is None:
        state = _start(stepper, seeds, mesh)
    if isinstance(seeds, jax.core.Tracer) or is_traced((stepper, state)):
        state, kept = _advance(
            (stepper, (0, burn_in, num_draws, thin)), (seeds, state), num_draws, mesh
        )
        return state, *kept

    advance = functools.partial(_advance, size=_STRETCH, mesh=mesh)
    if mesh is None and stepper.is_lapack_free():
        advance = functools.partial(map_cores, advance, least=_LEAST_CHAINS_A_THREAD)
    parts: list[Any] = []
    done = 0
    with progress_bar(burn_in + num_draws * thin, progress, "step") as bar:
        while done < burn_in + num_draws * thin:
            skip = min(max(burn_in - done, 0), _STRETCH * thin)
            count = 0 if skip else min(num_draws - _STRETCH * len(parts), _STRETCH)
            state, kept = advance((stepper, (done, skip, count, thin)), (seeds, state))
            jax.block_until_ready(state)
            parts += [kept] if count else []
            done += skip + count * thin
            bar.update(done - bar.n)
    return state, *jax.tree.map(lambda *a: jnp.concatenate(a, axis=1)[:, :num_draws], *parts)


def _over_chains(function: Any, stepper: Stepper, extra: Any, items: Any, mesh: Mesh | None) -> Any:
    """``function(stepper, extra, item)`` for each chain's item, in chunks and over devices."""
    lanes = chunk_size(
        min(CACHE_ELEMENTS // stepper.elements(), _CPU_LANES), _COPIES * stepper.elements()
    )

    def on_device(shared: Any, items: Any) -> Any:
        return map_chunks(jax.vmap(lambda item: function(*shared, item)), items, lanes)

    return map_devices(on_device, (stepper, extra), items, mesh)


@compiled("mesh")
def _start(stepper: Stepper, seeds: Array, mesh: Mesh | None) -> Any:
    return _over_chains(
        lambda s, _, seed: s.start(streams.words(seed, -1, (2,))), stepper, None, seeds, mesh
    )


@compiled("size", "mesh")
def _advance(shared: Any, items: Any, size: int, mesh: Mesh | None) -> tuple[Any, Any]:
    """``skip`` steps, then ``count`` draws that are ``thin`` steps apart, in arrays of ``size``."""

    def chain(stepper: Stepper, counts: Any, item: tuple[Array, Any]) -> tuple[Any, Any]:
        (done, skip, count, thin), (seed, state) = counts, item
        shapes = jax.eval_shape(lambda: (state, stepper.step(seed, state)[1]))
        kept = jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), shapes)
        blank = jax.tree.map(lambda a: a[0], kept[1])

        def draw(n: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            stop = skip + jnp.minimum(n + 1, count) * thin

            def step(i: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
                state, info = stepper.step(streams.words(seed, done + i, (2,)), carry[0])
                earlier = jax.tree.map(
                    lambda a, b: jnp.where(i > stop - thin, a, b), carry[1], blank
                )
                return state, stepper.merge(earlier, info)

            start = jnp.where(n == 0, 0, stop - thin)
            state, info = lax.fori_loop(start, stop, step, (carry[0], blank))
            return state, jax.tree.map(lambda a, b: a.at[n].set(b), carry[1], (state, info))

        return lax.fori_loop(0, jnp.maximum(count, 1), draw, (state, kept))

    return _over_chains(chain, shared[0], shared[1], items, mesh)
