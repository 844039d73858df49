"""A large stationary draw, made in one sweep across the window.

Think of one axis as time. Given the past, a DPP's next point comes at a rate that is greatest if
the past is empty. So candidates arrive at that rate, and each is accepted with the chance that the
points before it leave. Only the *history* of a candidate is looked at: a box that ends at its time,
and reaches a few spacings back and to either side. That is the one approximation.

With L = K (I - K)⁻¹ for the process on that box, the rate at x is L(x, x) less the part that the
box's points explain. The box is the same for every candidate, so L is set up once.

The other axes are wrapped around and cut into strips. The next candidate of a strip may be decided
as soon as no neighbouring strip has an earlier one, so many are decided at once. The strips are
only an order of work, and have no effect on the law.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.execution.lane import Draw
from contdpp_jax.execution.status import Status, worst
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.checks import require, round_up
from contdpp_jax.numerics.linalg import pad_identity, sequential_on_cpu
from contdpp_jax.numerics.module import static
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.transforms import call_unoptimised, compiled, detached, eagerly
from contdpp_jax.spatial.frequencies import packed, reach
from contdpp_jax.spatial.locality import NOT_LOCAL, far_mass, unit_length
from contdpp_jax.spatial.models import Model
from contdpp_jax.spatial.patch import Patch
from contdpp_jax.spatial.radial import Transform
from contdpp_jax.spatial.split import Split
from contdpp_jax.windows.region import Region, on_device
from contdpp_jax.windows.shapes import Cover, Outline

# For each dimension: the radii that a history may have, and the band and depth of its ``Patch``.
# Lengths and frequencies are in the model's ``unit_length``.
_RADII = {1: (4.0, 8.0, 16.0), 2: (2.0, 2.75, 3.75, 5.0), 3: (1.75, 2.5)}
_BASES = {1: (1.5, 9.0), 2: (1.2, 8.0), 3: (1.1, 7.5)}
_FAR_MASS = 1e-3  # The most ``far_mass`` that a history may leave out.
_SHORTEST = 0.8  # Of its planned radius, if the model's leaves have changed since the plan.
_RUN_UP = 2  # Radii. The sweep starts from an empty past, this far before the window.
_TOO_SPARSE = (
    "The model is far sparser than the one that this Process was sized for. Lower max_points to "
    "near the mean count, or build the Process again from this model."
)
_NUGGET = 1e-6  # It keeps two close points of a history from making its matrix singular.


class SweepSizes(NamedTuple):
    """The fixed sizes of a sweep."""

    radius: float
    axes: tuple[int, ...]  # Those of the window's cover, with time first.
    strips: tuple[int, ...]  # On each of the others.
    memory: int  # The latest points that a strip keeps.
    rounds: int  # In a step.
    length: float  # Of the sweep, in spacings.
    max_points: int

    @staticmethod
    def of(model: Model, region: Region, max_points: int, sparsest: float = 1.0) -> "SweepSizes":
        """For a concrete local model, whose intensity may later fall to the share ``sparsest``."""
        dim, spacing = region.dim, float(model.intensity) ** (-1 / region.dim)
        gap, masses = map(np.asarray, call_unoptimised(_survey, True, model, dim=dim))
        radius = _RADII[dim][np.argmax(np.append(masses[:-1] < _FAR_MASS / 2, True))]
        sides = region.cover().sides(float(gap), np) / spacing
        axes = np.argsort(-sides.round(2), kind="stable")
        length, across = sides[axes[0]], sides[axes[1:]]
        strips = np.maximum(np.floor(across * sparsest ** (1 / dim) / radius), 3)
        mean = radius * np.maximum(across / strips, radius).prod()
        memory = round_up(mean + 3 * mean**0.5)
        rounds = 2 ** round(math.log2(np.clip(length / 4, 16, 2048)))
        sizes = tuple(axes.tolist()), tuple(strips.astype(int).tolist()), memory, rounds
        return SweepSizes(radius, *sizes, round_up(length), max_points)

    @property
    def history(self) -> int:
        """The places for its points. The oldest of any more are left out."""
        mean = self.radius * (2 * self.radius) ** len(self.strips)
        return math.ceil(mean + 2.5 * mean**0.5)

    @property
    def at_once(self) -> int:
        """About how many strips have an earlier candidate than all their neighbours."""
        return max(round(math.prod(self.strips) / 3.5 ** len(self.strips) / 1.2), 1)


@compiled("dim")
def _survey(model: Model, dim: int) -> tuple[Array, Array]:
    """The padding, and the ``far_mass`` at each radius."""
    radii = unit_length(model, dim) * jnp.asarray(_RADII[dim], model.alpha.dtype)
    return reach(model, dim), far_mass(model, radii, dim)


def is_local(model: Model, dim: int) -> bool:
    """Whether a sweep can draw from a concrete model."""
    return bool(np.asarray(call_unoptimised(_survey, True, model, dim=dim)[1])[-1] < _FAR_MASS)


class _History(NamedTuple):
    """L on the box before a candidate, over the intensity. Lengths are in the model's unit."""

    split: Split
    patch: Patch
    root: Array  # The resolved part of L - K is f fᵀ, with f = patch(x) @ root.

    def matrix(self, moves: Array, radius: float) -> Array:
        """Between the points at ``(n, d)`` moves from the candidate."""
        features = self.patch(moves + radius) @ self.root
        kernel, rest = self.split.among(moves, jnp.ones(len(moves), moves.dtype))
        # The rest is that of a process with no edge. At the box's front, only half of it is there.
        shares = jnp.sqrt(1 - jnp.exp(2 * math.pi * self.split.transform.band * moves[:, 0]) / 2)
        return kernel + shares[:, None] * rest * shares[None] + features @ features.T


class _State(NamedTuple):
    times: Array  # (strips,): of each one's next candidate.
    latest: Array  # (strips, memory, d): its points, newest first, across from its own corner.
    points: Array  # (max_points, d): those in the window, in its local coordinates.
    size: Array  # Their number.


class Sweep(Draw):
    """A draw of a local model with no trend. Lengths are in ``unit``."""

    history: _History
    rate: Array  # Of candidates in a strip, for each unit of time. It is NaN if the model is wrong.
    unit: Array
    sides: Array  # The duration, and then the width of a strip on each axis.
    gap: Array  # The padding of the cover, in local units.
    cover: Cover
    outline: Outline
    course: SweepSizes = static()

    @staticmethod
    def of(model: Model, region: Region, course: SweepSizes) -> "Sweep":
        cover, outline = on_device((region.cover(), region.outline()))
        basis = on_device(_basis(course.radius, region.dim))
        history, rate, unit, sides, gap, share, mass = call_unoptimised(
            _set_up, True, detached(model), cover, *basis, course=course
        )
        share = require(share, lambda v, xp: ~(v < _SHORTEST), _TOO_SPARSE)
        mass = require(mass, lambda v, xp: ~(v > 2 * _FAR_MASS), NOT_LOCAL)
        rate = eagerly(_unless_nan, rate, share, mass)
        return Sweep(history, rate, unit, sides, gap, cover, outline, course)

    def elements(self) -> int:
        course, functions = self.course, len(self.history.root)
        return 16 * course.at_once * course.history * functions + 2 * course.max_points

    def updates(self) -> int:
        return self.course.rounds // 8

    def progress_units(self) -> int:
        return self.course.max_points

    def compiles_alone(self) -> bool:
        return True

    def start(self, seed: Array) -> _State:
        count, dim, course = math.prod(self.course.strips), len(self.sides), self.course
        waits = -jnp.log(streams.uniforms(seed, -1, (count,))) / self.rate
        first = -_RUN_UP * course.radius
        latest = jnp.full((count, course.memory, dim), 2 * first, waits.dtype)
        points = jnp.zeros((course.max_points, dim), waits.dtype)
        return _State(first + waits, latest, points, jnp.int32(0))

    def step(self, seed: Array, number: Array, state: _State) -> _State:
        course, dim = self.course, len(self.sides)
        uniforms = streams.uniforms(seed, number, (course.rounds, course.at_once, dim + 1))
        (times, latest), (x, is_kept) = lax.scan(self._round, state[:2], uniforms)
        x, is_kept = x.reshape(-1, dim)[:, np.argsort(course.axes)], is_kept.ravel()
        shares = x * (self.unit / self.cover.sides(self.gap))[None]
        u, is_covered = self.cover.place(shares, self.gap)
        is_kept &= (x >= 0).all(1) & is_covered & self.outline.holds(u)
        places = state.size + jnp.cumsum(is_kept, dtype=jnp.int32)
        slots = jnp.where(is_kept, places - 1, course.max_points)
        points = state.points.at[slots].set(u, mode="drop")
        return _State(times, latest, points, places[-1])

    def _round(self, carry: Any, uniforms: Array) -> tuple[Any, tuple[Array, Array]]:
        """Decide one candidate in each of some strips. Give their places and which are points."""
        (times, latest), course = carry, self.course
        indices, moves, neighbours = _strips(course.strips)
        is_ready = (times <= times[neighbours].min(1)) & (times < self.sides[0])
        strips, ready = packed(jnp.arange(len(times), dtype=jnp.int32), is_ready, course.at_once)
        is_real = jnp.arange(course.at_once, dtype=jnp.int32) < ready
        widths = self.sides.at[0].set(0)[None]
        # The uniforms are a coin, the wait for the strip's next candidate, and a place across it.
        x = (uniforms[:, 1:] * widths).at[:, 0].set(times[strips])
        corners = jnp.asarray(moves, x.dtype) * widths
        around = latest[jnp.asarray(neighbours)[strips]] + corners[None, :, None]
        is_kept = is_real & (uniforms[:, 0] < jax.vmap(self._chance)(around - x[:, None, None]))

        nowhere = len(times)
        newer = jnp.concatenate([x[:, None], latest[strips, :-1]], 1)
        latest = latest.at[jnp.where(is_kept, strips, nowhere)].set(newer, mode="drop")
        later = x[:, 0] - jnp.log(uniforms[:, 1]) / self.rate
        times = times.at[jnp.where(is_real, strips, nowhere)].set(later, mode="drop")
        return (times, latest), (x + jnp.asarray(indices, x.dtype)[strips] * widths, is_kept)

    def _chance(self, moves: Array) -> Array:
        """Of accepting a candidate, given ``(strips, memory, d)`` moves to the latest points."""
        radius, size = self.course.radius, self.course.history
        moves = jnp.swapaxes(moves, 0, 1).reshape(-1, moves.shape[-1])
        moves, count = packed(moves, (jnp.abs(moves) < radius).all(1), size)
        slots = jnp.arange(size + 1, dtype=jnp.int32)
        is_past = slots < jnp.minimum(count, size)
        moves = jnp.where(is_past[:, None], jnp.pad(moves, ((0, 1), (0, 0))), 0)
        nuggets = jnp.diag(_NUGGET * is_past.astype(moves.dtype))
        matrix = self.history.matrix(moves, radius) + nuggets
        root = sequential_on_cpu(_cholesky)(pad_identity(matrix, is_past | (slots == size)))
        return root[-1, -1] ** 2 / matrix[-1, -1]  # It is NaN, and rejects, if nothing is left.

    def is_done(self, state: _State) -> Array:
        return state.times.min() >= self.sides[0]

    def share_done(self, state: _State) -> Array:
        return state.times.min() / self.sides[0]

    def status(self, state: _State) -> Array:
        is_full = state.size > self.course.max_points
        return worst((is_full, Status.OVERFLOW), (~(self.rate > 0), Status.NAN_DRAW))

    def result(self, seed: Array, state: _State) -> tuple[PointSet, Array]:
        mask = jnp.arange(self.course.max_points, dtype=jnp.int32) < state.size
        # A draw's points come in random order, so that the first few are a fair sample of them.
        keys = streams.words(seed, -2, mask.shape)
        return PointSet(state.points[jnp.lexsort((keys, ~mask))], mask), worst()


_cholesky = functools.partial(lax.linalg.cholesky, symmetrize_input=False)


@functools.cache
def _strips(counts: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each strip's index, the moves to its neighbours and itself, and those strips' numbers."""
    shape = (1, *counts)  # Time is not cut.
    indices = np.argwhere(np.ones(shape))
    moves = np.argwhere(np.ones((1, *[3] * len(counts)))) - np.array([0, *[1] * len(counts)])
    neighbours = np.ravel_multi_index(tuple((indices[:, None] + moves).T), shape, mode="wrap").T
    return indices, moves, neighbours.astype(np.int32)


@functools.cache
def _basis(radius: float, dim: int) -> tuple[Patch, Transform]:
    sides, (band, depth) = radius * np.array([1, 2, 2][:dim]), _BASES[dim]
    turns = round_up(band * np.linalg.norm(sides) + 1)
    return Patch.of(sides, band, depth), Transform.of(band, turns, dim)


@compiled()
def _unless_nan(value: Array, *checked: Array) -> Array:
    return value + 0 * sum(checked)


@compiled("course")
def _set_up(
    model: Model, cover: Cover, patch: Patch, transform: Transform, course: SweepSizes
) -> Any:
    """The first fields of a ``Sweep``, and two numbers to check.

    Those are the share of its radius that a history gets, and the ``far_mass`` that it leaves out.
    """
    dim = len(course.axes)
    gap, own = reach(model, dim), unit_length(model, dim)
    sides = cover.sides(gap)[np.array(course.axes)]
    strips = jnp.asarray((1, *course.strips), sides.dtype)
    # A narrow window has three strips, which may be made as wide as a history needs.
    limits = jnp.where(strips > 3, sides / strips / course.radius, jnp.inf)
    unit = jnp.minimum(own, limits.min())
    sides = (sides / strips / unit).at[1:].max(course.radius)
    checks = unit / own, far_mass(model, course.radius * unit, dim)

    patch, transform = lax.optimization_barrier((patch, transform))
    split = Split.of(model._scaled(unit, dim), transform, None, dim)
    kernel = patch.kernel(split)
    factor = jnp.linalg.cholesky(jnp.eye(len(kernel), dtype=kernel.dtype) - kernel)
    root = jax.scipy.linalg.solve_triangular(factor, kernel, lower=True).T
    history = _History(split, patch, root / jnp.sqrt(split.intensity))
    rate = split.intensity * history.matrix(jnp.zeros((1, dim), unit.dtype), course.radius)[0, 0]
    return history, rate * sides[1:].prod(), unit, sides, gap, *checks
