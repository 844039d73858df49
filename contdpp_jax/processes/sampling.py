"""Both phases together, for a batch of draws: routes, chunks, devices and failures."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from contdpp_jax.numerics.batching import as_mesh, chunk_size, map_chunks, map_devices
from contdpp_jax.numerics.checks import as_choice, concrete, is_traced, precision_hint
from contdpp_jax.numerics.cores import map_cores
from contdpp_jax.numerics.streams import batch_seeds
from contdpp_jax.numerics.transforms import compiled, detached
from contdpp_jax.processes import choosing
from contdpp_jax.processes.choosing import INVALID, OK
from contdpp_jax.processes.placing import by_inverse_cdf, by_rejection
from contdpp_jax.processes.spans import Span, span_of
from contdpp_jax.spectra.spectrum import Spectrum, as_spectrum
from contdpp_jax.spectra.tensor import TensorBasis

_MESSAGES = {
    choosing.OVERFLOW: "had more points than max_points. Raise max_points, or leave it out",
    choosing.EXHAUSTED: "ran out of proposals in a rejection loop. Raise the spectrum's rank, "
    "or use method='inverse_cdf'",
    choosing.DEGREE: "needed a Hermite function of higher degree than is tabulated. Raise the "
    "spectrum's rank, or leave it out",
    choosing.INVALID: "came out as NaN: the kernel is invalid, or k is above the numerical "
    "rank. Build the process outside jit to see which",
    choosing.ENVELOPE: "met a density above its rejection envelope, through rounding or a "
    "profile that is not smooth. Use method='inverse_cdf'",
}


def draw_sets(
    process: Any, key: Array, shape: tuple[int, ...], size: int, method: str, mesh: Mesh | None
) -> tuple[Array, Array]:
    """Points ``(*shape, size, d)`` and their mask. A failed draw raises, or is NaN if traced."""
    method, mesh = as_choice(method, "method", ("auto", "inverse_cdf")), as_mesh(mesh)
    as_spectrum(process.spectrum)
    seeds, process = batch_seeds(key, math.prod(shape)), detached(process)
    draw = functools.partial(_draw, size=size, method=method, mesh=mesh)
    if mesh is None:
        points, mask, status = map_cores(draw, process, seeds, max(400 // size, 1))
    else:
        points, mask, status = draw(process, seeds)
    _raise_on_failure(status)
    return points.reshape(*shape, *points.shape[1:]), mask.reshape(*shape, size)


@compiled("size", "method", "mesh")
def _draw(
    process: Any, seeds: Array, size: int, method: str, mesh: Mesh | None
) -> tuple[Array, Array, Array]:
    pool, lanes = _layout(process.spectrum, size, method)

    def on_device(process: Any, seeds: Array) -> tuple[Array, Array, Array]:
        spectrum = process.spectrum
        valid = process._is_valid()
        pure = spectrum._mixing is None
        prepared = spectrum._basis.prepare() if method == "inverse_cdf" and not pure else None

        def chunk(seeds: Array) -> tuple[Array, Array, Array]:
            choice = jax.vmap(process._choose)(seeds)
            status = jnp.where(valid, choice.status, INVALID)
            choice = choice._replace(number=jnp.where(status == OK, choice.number, 0))
            spans = jax.vmap(lambda c: span_of(spectrum, c))(choice)
            if method == "inverse_cdf":
                u = jax.vmap(
                    lambda k, s: by_inverse_cdf(k, s, spectrum._basis, prepared, spectrum.dim)
                )(seeds, spans)
            else:
                u, placing = _fastest(seeds, spans, spectrum, pool)
                status = jnp.where(status == OK, placing, status)
            x = spectrum._to_world(u)
            status = jnp.where((status == OK) & ~jnp.isfinite(x).all((1, 2)), INVALID, status)
            mask = jnp.arange(size, dtype=jnp.int32)[None] < choice.number[:, None]
            x = jnp.where((status == OK)[:, None, None], jnp.where(mask[..., None], x, 0), jnp.nan)
            return x, mask | (status != OK)[:, None], status  # A masked sum must see the NaN.

        return map_chunks(chunk, seeds, lanes)

    return map_devices(on_device, process, seeds, mesh)


def _fastest(seeds: Array, spans: Span, spectrum: Spectrum, pool: int) -> tuple[Array, Array]:
    """Rejection, but inversion for any draw whose envelope is too loose to be worth it.

    The route depends on the chosen eigenfunctions alone, so the law is the same.
    """
    basis, dim = spectrum._basis, spectrum.dim
    if isinstance(basis, TensorBasis):
        return by_rejection(seeds, spans, jnp.ones(len(seeds), bool), spectrum, pool)
    counts = spans.active.sum(1).astype(spans.mass.dtype)
    dear = spans.mass * (jnp.log1p(counts) + 0.5) > counts * dim * basis.draw_cost()
    u, status = by_rejection(seeds, spans, ~dear, spectrum, pool)

    def invert(state: tuple[Array, Array]) -> tuple[Array, Array]:
        u, pending = state
        lane = jnp.argmax(pending)
        span = jax.tree.map(lambda leaf: leaf[lane], spans)
        # The barrier keeps XLA from hoisting the preparation out of a loop that seldom runs.
        own = lax.optimization_barrier((basis, lane))[0]
        points = by_inverse_cdf(seeds[lane], span, own, own.prepare(), dim)
        return u.at[lane].set(points), pending.at[lane].set(False)

    return lax.while_loop(lambda state: state[1].any(), invert, (u, dear))[0], status


def _layout(spectrum: Spectrum, size: int, method: str) -> tuple[int, int]:
    """Proposals in a pool, and draws in a chunk. Only the chunk depends on the backend."""
    if spectrum._mixing is None:
        pool = 16 * math.ceil(
            min(size * (math.log(size) + 2), max(3 * size, 64), max(256, size)) / 16
        )
        width = size + spectrum.dim * vars(spectrum._basis)["cells"].masses.shape[1]
    else:
        pool = 16 * math.ceil(min(size * (1 + spectrum.dim**2 / 2), max(256, size)) / 16)
        width = size + spectrum._mixing.shape[0]
    elements = pool * width + size * size
    if method == "inverse_cdf":
        return pool, chunk_size(min(2**19 // elements, 16), 64 * elements)
    return pool, chunk_size(min(2**18 // elements, 32), 4 * elements)


def _raise_on_failure(status: Array) -> None:
    """Name the cause if any concrete draw failed."""
    if not is_traced(status) and not status.is_fully_addressable:
        status = jnp.max(status, initial=OK)  # Across hosts, reduce where the shards live.
    known = concrete(status)
    if known is not None and known.any():
        code = int(known.max())
        hint = precision_hint() if code in (choosing.INVALID, choosing.ENVELOPE) else ""
        raise ValueError(f"{np.sum(known == code)} of {known.size} draws {_MESSAGES[code]}{hint}.")
