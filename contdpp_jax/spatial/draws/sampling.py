"""An exact stationary draw: keep some waves, place their points, and drop those outside.

``frequencies.py`` chooses the waves of a box around the window (phase 1). The sampler that all
spectra share then places one point in the box for each wave (phase 2).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.execution.lane import Draw
from contdpp_jax.execution.policy import step_size
from contdpp_jax.execution.status import OK, Status, worst
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.arrays import fold_last
from contdpp_jax.numerics.waves import wave
from contdpp_jax.plumbing.module import static
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import call_unoptimised, compiled, detached, materialised
from contdpp_jax.routes.base import capacity_for
from contdpp_jax.routes.spectrum.placing import Placing, as_result, points_in_pool
from contdpp_jax.spatial.draws.frequencies import Frequencies, cube_for, packed, reach
from contdpp_jax.spatial.stationary.models import Model
from contdpp_jax.spectra.eigenfunctions.base import Majorised
from contdpp_jax.spectra.eigenfunctions.bases.base import Proposals
from contdpp_jax.windows.region import Region, on_device
from contdpp_jax.windows.shapes import Cover, Outline

PADDING = 16
"""Numbers of slots are multiples of this, so that similar models share a compilation."""


class Plan(NamedTuple):
    """The static sizes of an exact draw.

    Attributes:
        cube: The half widths of the cube of low frequencies, in waves.
        tries: The number of proposals for waves beyond the cube.
        slots: The number of slots for the points of the whole box.
        max_points: The number of slots for the points that fall in the window.
    """

    cube: tuple[int, ...]
    tries: int
    slots: int
    max_points: int

    @staticmethod
    def of(model: Model, region: Region, headroom: float, max_points: int | None) -> "Plan":
        """Plan for a concrete model in local units, whose intensity may rise by ``headroom``."""
        gap = float(call_unoptimised(_reach, True, model, dim=region.dim))
        sides = region.cover().sides(gap, np)
        intensity = float(model.intensity) * headroom
        cube = cube_for(intensity, sides)
        slots = capacity_for(intensity * sides.prod(), PADDING)
        # A side shorter than the spacing of the points widens the majorant.
        narrow = int((sides**region.dim * intensity < 2**region.dim).sum())
        return Plan(cube, 2 ** (1 + narrow) * slots, slots, min(max_points or slots, slots))


@compiled("dim")
def _reach(model: Model, dim: int) -> Array:
    return reach(model, dim)


class _Waves(Majorised):
    """The functions exp(2πi k·u) on the unit torus, for the kept wave numbers k.

    The random shift of the frequencies changes all their phases alike, so it is left out.
    """

    is_complex = True
    waves: Array

    def propose(self, functions: None, seed: Array, counter: Array, count: int) -> Proposals:
        bits = materialised(streams.words(seed, counter, (count, self.waves.shape[1] + 1)))
        # A position is a 32-bit fraction, so whole periods overflow away and phases are exact.
        phases = fold_last(jnp.add, self.waves[:, None] * bits[None, :, 1:].astype(jnp.int32))
        values = wave(phases.astype(self.mass.dtype) * (math.pi * 2.0**-31))
        u = streams.to_uniform(bits)
        values = jnp.where(self.active[:, None], values, 0)
        return Proposals(u[:, 1:], values, jnp.full(count, self.mass), u[:, 0])


class _State(NamedTuple):
    waves: _Waves
    placing: Placing


class Stationary(Draw):
    """One exact draw of a model in local units, with no trend."""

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
        """The number of proposals that a step tries at once."""
        on_cpu = 128
        on_accelerator = 384
        return step_size(on_cpu, on_accelerator)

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
    """Return the majorant of frequencies for the padded cover, and the width of the padding."""
    gap = reach(model, len(cube))
    return Frequencies.of(model, cover.sides(gap), cube), gap
