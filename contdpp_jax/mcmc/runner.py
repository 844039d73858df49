"""Running many chains in compiled stretches, and storing only the draws that are kept."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from contdpp_jax.mcmc.stepper import Stepper
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.batching import CACHE_ELEMENTS, chunk_size, map_chunks, map_devices
from contdpp_jax.numerics.checks import as_count, is_eager
from contdpp_jax.numerics.cores import map_cores
from contdpp_jax.numerics.devices import home_of, platform
from contdpp_jax.numerics.progress import progress_bar
from contdpp_jax.numerics.transforms import compiled

_STRETCH = 32  # Draws in one compiled call. Fixed, so that any length of run shares it.
_CPU_LANES = 512  # The most chains in step.
_COPIES = 8  # About how many copies of its working numbers a chain holds on an accelerator.
_LEAST_WORK = 2**17  # In a step, for each thread. Less is done sooner than a thread starts.
_STRETCH_WORK = 2**28  # In one call, which then takes a fraction of a second.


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
    if not is_eager((seeds, stepper, state)):
        state, kept = _advance(
            (stepper, (0, burn_in, num_draws, thin)), (seeds, state), num_draws, mesh
        )
        return state, *kept

    advance = functools.partial(_advance, size=_STRETCH, mesh=mesh)
    if mesh is None and stepper.is_lapack_free():
        advance = functools.partial(map_cores, advance, least=_LEAST_WORK // _work(stepper) + 1)
    most = max(_STRETCH_WORK // (num_chains * _work(stepper)), 1)  # Steps in one call.
    parts: list[tuple[int, Any]] = []
    done, total, owed = 0, burn_in + num_draws * thin, None
    with progress_bar(total, progress, "step") as bar:
        while done < total:
            skip, count, gap = _next_call(done - burn_in, total - done, thin, most)
            state, (draws, info) = advance((stepper, (done, skip, count, gap)), (seeds, state))
            jax.block_until_ready(state)
            done += skip + count * gap
            bar.update(done - bar.n)
            if count:  # A draw that takes several calls merges what each of them has to say.
                info = info if owed is None else stepper.merge(owed, info)
                owed = info if (done - burn_in) % thin else None
                parts += [(count, (draws, info))] if owed is None else []
    return state, *_joined(parts, on_host=mesh is None and platform() == "cpu")


def _work(stepper: Stepper) -> int:
    """About how many numbers one step of one chain touches."""
    return stepper.elements() * stepper.updates()


def _next_call(past_burn_in: int, left: int, thin: int, most: int) -> tuple[int, int, int]:
    """The steps to skip, the draws to keep and the steps for each, within ``most`` steps."""
    if past_burn_in < 0:
        return min(-past_burn_in, most), 0, thin
    if thin > most:
        return 0, 1, min(thin - past_burn_in % thin, most)
    return 0, min(left // thin, most // thin, _STRETCH), thin


def _joined(parts: list[tuple[int, Any]], on_host: bool) -> Any:
    """The first ``count`` draws of each (count, part), end to end. NumPy compiles nothing."""
    xp: Any = np if on_host else jnp
    counts, trees = zip(*parts, strict=True)

    def join(*arrays: Any) -> Any:
        return xp.concatenate(
            [xp.asarray(a)[:, :n] for a, n in zip(arrays, counts, strict=True)], 1
        )

    joined = jax.tree.map(join, *trees)
    return jax.device_put(joined, home_of(trees[0])) if on_host else joined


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
