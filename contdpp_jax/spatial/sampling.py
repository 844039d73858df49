"""A stationary draw: keep some waves, place their points, and drop those outside or thinned."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import pdtrik

from contdpp_jax.numerics import streams
from contdpp_jax.numerics.batching import CACHE_ELEMENTS, chunk_size
from contdpp_jax.numerics.linalg import fold_last
from contdpp_jax.numerics.module import static
from contdpp_jax.numerics.traced import may_call_lapack
from contdpp_jax.numerics.transforms import briefly, compiled
from contdpp_jax.numerics.waves import wave
from contdpp_jax.routes.base import OVERFLOW_CHANCE
from contdpp_jax.routes.spectrum.batches import Drawer, finished
from contdpp_jax.routes.spectrum.placing import by_rejection
from contdpp_jax.spatial.frequencies import Frequencies, cube_for, packed, reach
from contdpp_jax.spatial.models import Model
from contdpp_jax.spatial.trends import Field
from contdpp_jax.spectra.eigenfunctions.base import Enveloped
from contdpp_jax.spectra.eigenfunctions.bases.base import Proposals
from contdpp_jax.spectra.failures import INVALID, OK, OVERFLOW, TREND, status_of
from contdpp_jax.windows.region import Region, on_device
from contdpp_jax.windows.shapes import Cover, Outline

_PADDING = 16  # Sizes are multiples of this, so that near models share a compilation.
_POOL, _LANES, _COPIES = 128, 16, 8  # Proposals at once; the most draws in step; their memory.
_HEADROOM = 1.1  # A trend may pass its largest surveyed value by this, if the model still exists.
_LEEWAY = 1.01  # And in any case by this, which is cut off.


class Plan(NamedTuple):
    """The fixed sizes of a draw."""

    cube: tuple[int, ...]
    tries: int  # For waves beyond the cube.
    slots: int  # For the points of the whole box.
    max_points: int  # For those that are kept.

    @staticmethod
    def of(model: Model, region: Region, has_trend: bool, max_points: int) -> "Plan":
        """For a concrete local model, at its largest intensity."""
        sides = region.cover().sides(float(briefly(_reach, True, model, dim=region.dim)), np)
        intensity = float(model.intensity) * (_HEADROOM if has_trend else 1)
        cube, slots = cube_for(intensity, sides), room_for(intensity * sides.prod())
        # A side shorter than the spacing of the points widens the envelope.
        narrow = int((sides**region.dim * intensity < 2**region.dim).sum())
        return Plan(cube, 2 ** (1 + narrow) * slots, slots, min(max_points, slots))


def room_for(mean: float) -> int:
    """Places for a count of that mean. A DPP's tails are lighter than Poisson's."""
    return _PADDING * math.ceil((pdtrik(1 - OVERFLOW_CHANCE, float(mean)) + 1) / _PADDING)


@compiled("dim")
def _reach(model: Model, dim: int) -> Array:
    return reach(model, dim)


class _Waves(Enveloped):
    """exp(2πi k·u) on the unit torus. The shift turns them all alike, so it does not enter."""

    is_complex = True
    waves: Array

    def propose(self, functions: None, seed: Array, turn: Array, count: int) -> Proposals:
        bits = streams.words(seed, turn, (count, self.waves.shape[1] + 1))
        # A position is a 32-bit fraction, so whole turns overflow away and every phase is exact.
        turns = fold_last(jnp.add, self.waves[:, None] * bits[None, :, 1:].astype(jnp.int32))
        values = wave(turns.astype(self.mass.dtype) * (math.pi * 2.0**-31))
        u = streams.to_uniform(bits)
        values = jnp.where(self.active[:, None], values, 0)
        return Proposals(u[:, 1:], values, jnp.full(count, self.mass), u[:, 0])


class Stationary(Drawer):
    """``model`` is local, and has the intensity where ``trend`` is at its ``peak``."""

    model: Model
    trend: Field | None
    peak: Array
    cover: Cover
    outline: Outline
    plan: Plan = static()

    @staticmethod
    def of(
        model: Model, trend: Field | None, peak: Any, region: Region, plan: Plan
    ) -> "Stationary":
        return Stationary(model, trend, peak, *on_device((region.cover(), region.outline())), plan)

    @property
    def size(self) -> int:
        return self.plan.slots

    @property
    def is_threadsafe(self) -> bool:
        return self.trend is None or not (self.trend.calls_back or may_call_lapack(self.trend))

    def lanes(self) -> int:
        elements = 2 * self.size * (self.size + _POOL)
        return chunk_size(min(max(CACHE_ELEMENTS // elements, 2), _LANES), _COPIES * elements)

    def chunk(self) -> Callable[..., tuple[Array, Array, Array]]:
        (cube, tries, slots, max_points), dim = self.plan, len(self.plan.cube)
        headroom = jnp.exp(-self.model._log_fill(dim))
        headroom = jnp.clip(headroom, 1, 1 if self.trend is None else _HEADROOM)
        model = self.model._scaled(1, dim, headroom)
        gap = reach(model, dim)
        frequencies = Frequencies.of(model, self.cover.sides(gap), cube)
        is_valid = jnp.isfinite(model._log_fill(dim))
        is_planned = jnp.isfinite(frequencies.masses[-1])

        def keep(seed: Array, u: Array, active: Array) -> tuple[Array, Array, Array]:
            x, is_covered = self.cover.place(u, gap)
            kept, is_sound = active & is_covered & self.outline.contains(x), jnp.bool_(True)
            if self.trend is not None:
                shares = self.trend.within(x, kept) / (self.peak * headroom)
                is_sound = ((shares >= 0) & (shares <= _LEEWAY)).all()
                kept &= streams.uniforms(seed, -3, (slots,)) < shares
            x, count = packed(x, kept, max_points)
            return x, count, status_of((count > max_points, OVERFLOW), (~is_sound, TREND))

        def chunk(seeds: Array, wanted: Array | bool = True) -> tuple[Array, Array, Array]:
            waves, counts = jax.vmap(lambda s: frequencies.choose(s, cube, tries, slots))(seeds)
            status = status_of(((counts > slots) | ~is_planned, OVERFLOW), (~is_valid, INVALID))
            counts = jnp.where((status == OK) & wanted, counts, 0)
            active = jnp.arange(slots, dtype=jnp.int32)[None] < counts[:, None]
            spans = _Waves(active, counts.astype(gap.dtype), waves)
            u, placing = by_rejection(seeds, spans, counts > 0, None, dim, _POOL)
            x, counts, keeping = jax.vmap(keep)(seeds, u, active)
            mask = jnp.arange(max_points, dtype=jnp.int32)[None] < counts[:, None]
            return finished(x, mask, jnp.where(status == OK, jnp.maximum(placing, keeping), status))

        return chunk
