"""Running many chains in compiled stretches, and storing only the draws that are kept."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from tqdm.auto import tqdm

from contdpp_jax.mcmc.sampler import Stepper
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.batching import chunk_size, map_chunks, map_devices
from contdpp_jax.numerics.checks import as_count, is_traced
from contdpp_jax.numerics.transforms import compiled

_STRETCH = 32  # Draws in one compiled call. Fixed, so that any length of run shares it.


def progress_bar(total: int, progress: bool | None, unit: str) -> tqdm:
    """Shown always (True), never (False), or once two seconds have passed (None)."""
    return tqdm(
        total=total,
        unit=unit,
        disable=progress is False,
        delay=0 if progress else 2,
        leave=bool(progress),
    )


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
    seeds = _seeds(key, num_chains)
    if state is None:
        state = _start(stepper, seeds, mesh)
    if isinstance(seeds, jax.core.Tracer) or is_traced((stepper, state)):
        state, kept = _advance(stepper, seeds, state, 0, burn_in, num_draws, thin, num_draws, mesh)
        return state, *kept

    parts: list[Any] = []
    done = 0
    with progress_bar(burn_in + num_draws * thin, progress, "step") as bar:
        while done < burn_in + num_draws * thin:
            skip = min(max(burn_in - done, 0), _STRETCH * thin)
            count = 0 if skip else min(num_draws - _STRETCH * len(parts), _STRETCH)
            state, kept = _advance(stepper, seeds, state, done, skip, count, thin, _STRETCH, mesh)
            jax.block_until_ready(state)
            parts += [kept] if count else []
            done += skip + count * thin
            bar.update(done - bar.n)
    return state, *jax.tree.map(lambda *a: jnp.concatenate(a, axis=1)[:, :num_draws], *parts)


@compiled("count")
def _seeds(key: Array, count: int) -> Array:
    return streams.seeds(key, (count,))


def _over_chains(function: Any, stepper: Stepper, extra: Any, items: Any, mesh: Mesh | None) -> Any:
    lanes = chunk_size(min(2**18 // stepper._elements(), 512), 8 * stepper._elements())

    def on_device(shared: Any, items: Any) -> Any:
        return map_chunks(jax.vmap(lambda item: function(*shared, item)), items, lanes)

    return map_devices(on_device, (stepper, extra), items, mesh)


@compiled("mesh")
def _start(stepper: Stepper, seeds: Array, mesh: Mesh | None) -> Any:
    return _over_chains(
        lambda s, _, seed: s._start(streams.words(seed, -1, (2,))), stepper, None, seeds, mesh
    )


@compiled("size", "mesh")
def _advance(
    stepper: Stepper,
    seeds: Array,
    state: Any,
    done: int,
    skip: int,
    count: int,
    thin: int,
    size: int,
    mesh: Mesh | None,
) -> tuple[Any, Any]:
    """``skip`` steps, then ``count`` draws that are ``thin`` steps apart, in arrays of ``size``."""

    def chain(stepper: Stepper, counts: Any, item: tuple[Array, Any]) -> tuple[Any, Any]:
        (done, skip, count, thin), (seed, state) = counts, item
        shapes = jax.eval_shape(lambda: (stepper._kept(state), stepper._step(seed, state)[1]))
        kept = jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), shapes)
        blank = jax.tree.map(lambda a: a[0], kept[1])

        def step(i: Array, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            state, earlier, kept = carry
            state, info = stepper._step(streams.words(seed, done + i, (2,)), state)
            at = jnp.maximum(i - skip, 0)
            earlier = jax.tree.map(lambda a, b: jnp.where(at % thin == 0, a, b), blank, earlier)
            info = stepper._merge(earlier, info)
            kept = jax.tree.map(
                lambda stored, new: lax.dynamic_update_index_in_dim(stored, new, at // thin, 0),
                kept,
                (stepper._kept(state), info),
            )
            return state, info, kept

        state, _, kept = lax.fori_loop(0, skip + count * thin, step, (state, blank, kept))
        return state, kept

    return _over_chains(chain, stepper, (done, skip, count, thin), (seeds, state), mesh)
