"""A stationary draw: keep some waves, place their points, and drop those outside the window."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.execution.lane import Draw
from contdpp_jax.execution.policy import step_size
from contdpp_jax.execution.status import OK, Status, worst
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.linalg import fold_last
from contdpp_jax.numerics.module import static
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.transforms import call_unoptimised, compiled, detached, materialised
from contdpp_jax.numerics.waves import wave
from contdpp_jax.routes.base import capacity_for
from contdpp_jax.routes.spectrum.placing import Placing, as_result, points_in_pool
from contdpp_jax.spatial.frequencies import Frequencies, cube_for, packed, reach
from contdpp_jax.spatial.models import Model
from contdpp_jax.spectra.eigenfunctions.base import Enveloped
from contdpp_jax.spectra.eigenfunctions.bases.base import Proposals
from contdpp_jax.windows.region import Region, on_device
from contdpp_jax.windows.shapes import Cover, Outline

PADDING = 16  # Sizes are multiples of this, so that near models share a compilation.
_POOL, _WIDE_POOL = 128, 384  # Proposals at once, on a CPU and on an accelerator.


class Plan(NamedTuple):
    """The fixed sizes of a draw."""

    cube: tuple[int, ...]
    tries: int  # For waves beyond the cube.
    slots: int  # For the points of the whole box.
    max_points: int  # For those that are kept.

    @staticmethod
    def of(model: Model, region: Region, headroom: float, max_points: int | None) -> "Plan":
        """For a concrete local model, whose intensity may rise by the factor ``headroom``."""
        sides = region.cover().sides(
            float(call_unoptimised(_reach, True, model, dim=region.dim)), np
        )
        intensity = float(model.intensity) * headroom
        cube, slots = cube_for(intensity, sides), capacity_for(intensity * sides.prod(), PADDING)
        # A side shorter than the spacing of the points widens the envelope.
        narrow = int((sides**region.dim * intensity < 2**region.dim).sum())
        return Plan(cube, 2 ** (1 + narrow) * slots, slots, min(max_points or slots, slots))


@compiled("dim")
def _reach(model: Model, dim: int) -> Array:
    return reach(model, dim)


class _Waves(Enveloped):
    """exp(2πi k·u) on the unit torus. The shift turns them all alike, so it does not enter."""

    is_complex = True
    waves: Array

    def propose(self, functions: None, seed: Array, turn: Array, count: int) -> Proposals:
        bits = materialised(streams.words(seed, turn, (count, self.waves.shape[1] + 1)))
        # A position is a 32-bit fraction, so whole turns overflow away and every phase is exact.
        turns = fold_last(jnp.add, self.waves[:, None] * bits[None, :, 1:].astype(jnp.int32))
        values = wave(turns.astype(self.mass.dtype) * (math.pi * 2.0**-31))
        u = streams.to_uniform(bits)
        values = jnp.where(self.active[:, None], values, 0)
        return Proposals(u[:, 1:], values, jnp.full(count, self.mass), u[:, 0])


class _State(NamedTuple):
    waves: _Waves
    placing: Placing


class Stationary(Draw):
    """A draw of a local model with no trend."""

    frequencies: Frequencies
    gap: Array  # The padding of the cover.
    cover: Cover
    outline: Outline
    plan: Plan = static()

    @staticmethod
    def of(model: Model, region: Region, plan: Plan) -> "Stationary":
        cover, outline = on_device((region.cover(), region.outline()))
        frequencies, gap = call_unoptimised(_set_up, True, detached(model), cover, cube=plan.cube)
        return Stationary(frequencies, gap, cover, outline, plan)

    @property
    def _pool(self) -> int:
        return step_size(_POOL, _WIDE_POOL)

    def elements(self) -> int:
        return 2 * self.plan.slots * (self.plan.slots + self._pool)

    def updates(self) -> int:
        return points_in_pool(self.plan.slots)

    def start(self, seed: Array) -> _State:
        cube, tries, slots, _ = self.plan
        waves, count = self.frequencies.choose(seed, cube, tries, slots)
        status = worst(
            ((count > slots) | ~jnp.isfinite(self.frequencies.masses[-1]), Status.OVERFLOW),
            (~jnp.isfinite(self.frequencies.model._log_fill(len(cube))), Status.NAN_DRAW),
        )
        count = jnp.where(status == OK, count, 0)
        active = jnp.arange(slots, dtype=jnp.int32) < count
        span = _Waves(active, count.astype(self.gap.dtype), waves)
        return _State(span, Placing.of(span, len(cube), status))

    def step(self, seed: Array, number: Array, state: _State) -> _State:
        placing = state.placing.after_pool(seed, number, state.waves, None, self._pool)
        return state._replace(placing=placing)

    def is_done(self, state: _State) -> Array:
        return state.placing.left == 0

    def status(self, state: _State) -> Array:
        return state.placing.status

    def result(self, seed: Array, state: _State) -> tuple[PointSet, Array]:
        max_points = self.plan.max_points
        x, is_covered = self.cover.place(state.placing.points, self.gap)
        kept = state.waves.active & is_covered & self.outline.contains(x)
        x, count = packed(x, kept, max_points)
        sets, status = as_result(x, jnp.arange(max_points, dtype=jnp.int32) < count)
        return sets, jnp.maximum(status, worst((count > max_points, Status.OVERFLOW)))


@compiled("cube")
def _set_up(model: Model, cover: Cover, cube: tuple[int, ...]) -> tuple[Frequencies, Array]:
    gap = reach(model, len(cube))
    return Frequencies.of(model, cover.sides(gap), cube), gap
