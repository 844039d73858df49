"""A large stationary draw, made in one sweep across the window.

Think of one axis as time. Given the past, a DPP's next point comes at a rate that is greatest if
the past is empty. So candidates arrive at that greatest rate, and each is accepted with the ratio
of its own rate to it. Only the *history* of a candidate is looked at: a box that ends at its time,
and reaches a few spacings back and to either side. That is the one approximation.

With L = K (I - K)⁻¹ for the process on that box, the rate at x is L(x, x) less the part that the
box's points explain. The box is the same for every candidate, so L is set up once.

The other axes are wrapped around and cut into *strips*. The next candidate of a strip may be
decided as soon as no neighbouring strip has an earlier one, so many are decided at once, in a
*round*. The strips are only an order of work, and have no effect on the law.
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
from contdpp_jax.numerics.arrays import pad_identity
from contdpp_jax.numerics.linalg import sequential_on_cpu
from contdpp_jax.plumbing.checks import require, round_up
from contdpp_jax.plumbing.module import static
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import call_unoptimised, compiled, detached, eagerly
from contdpp_jax.spatial.draws.frequencies import packed, reach
from contdpp_jax.spatial.stationary.hankel import Transform
from contdpp_jax.spatial.stationary.locality import NOT_LOCAL, far_mass, unit_length
from contdpp_jax.spatial.stationary.models import Model
from contdpp_jax.spatial.stationary.patch import Patch
from contdpp_jax.spatial.stationary.split import Split
from contdpp_jax.windows.region import Region, on_device
from contdpp_jax.windows.shapes import Cover, Outline

# For each dimension, the radii that a history may have, in the model's ``unit_length``.
_RADII = {1: (4.0, 8.0, 16.0), 2: (2.0, 2.75, 3.75, 5.0), 3: (1.75, 2.5)}
# The most ``far_mass`` that a history may leave out.
_FAR_MASS = 1e-3


class SweepSizes(NamedTuple):
    """The static sizes of a sweep.

    Attributes:
        radius: How far a history reaches back and to each side, in the sweep's unit of length.
        axes: The order of the axes of the window's cover. The longest is first, and serves as time.
        strips: The number of strips on each of the other axes.
        memory: The number of its latest points that a strip keeps.
        rounds: The number of rounds in one step.
        length: The length of the sweep, in spacings.
        max_points: The number of slots for the points in the window.
    """

    radius: float
    axes: tuple[int, ...]
    strips: tuple[int, ...]
    memory: int
    rounds: int
    length: float
    max_points: int

    @staticmethod
    def of(model: Model, region: Region, max_points: int, sparsest: float = 1.0) -> "SweepSizes":
        """Size a sweep for a concrete model in local units.

        The intensity may later fall to the share ``sparsest`` of this model's.
        """
        dim = region.dim
        spacing = float(model.intensity) ** (-1 / region.dim)
        gap, masses = map(np.asarray, call_unoptimised(_survey, True, model, dim=dim))
        radius = _RADII[dim][np.argmax(np.append(masses[:-1] < _FAR_MASS / 2, True))]
        sides = region.cover().sides(float(gap), np) / spacing
        axes = np.argsort(-sides.round(2), kind="stable")
        length = sides[axes[0]]
        across = sides[axes[1:]]
        strips = np.maximum(np.floor(across * sparsest ** (1 / dim) / radius), 3)
        mean = radius * np.maximum(across / strips, radius).prod()
        memory = round_up(mean + 3 * mean**0.5)
        rounds = 2 ** round(math.log2(np.clip(length / 4, 16, 2048)))
        sizes = tuple(axes.tolist()), tuple(strips.astype(int).tolist()), memory, rounds
        return SweepSizes(radius, *sizes, round_up(length), max_points)

    @property
    def history(self) -> int:
        """The number of slots for a history's points. If they overflow, the oldest are dropped."""
        mean = self.radius * (2 * self.radius) ** len(self.strips)
        return math.ceil(mean + 2.5 * mean**0.5)

    @property
    def at_once(self) -> int:
        """The candidates in a round: about how many strips are earlier than their neighbours."""
        return max(round(math.prod(self.strips) / 3.5 ** len(self.strips) / 1.2), 1)


@compiled("dim")
def _survey(model: Model, dim: int) -> tuple[Array, Array]:
    """Return the padding of the cover, and the ``far_mass`` beyond each possible radius."""
    radii = unit_length(model, dim) * jnp.asarray(_RADII[dim], model.alpha.dtype)
    return reach(model, dim), far_mass(model, radii, dim)


def is_local(model: Model, dim: int) -> bool:
    """Return whether a concrete model's correlation is short enough for a sweep."""
    return bool(np.asarray(call_unoptimised(_survey, True, model, dim=dim)[1])[-1] < _FAR_MASS)


class _History(NamedTuple):
    """The kernel L on the box before a candidate, over the intensity and in the sweep's unit."""

    split: Split
    patch: Patch
    root: Array  # The resolved part of L - K is f fᵀ, with f = patch(x) @ root.

    def matrix(self, moves: Array, radius: float) -> Array:
        """Return L as ``(n, n)``, between the points at ``(n, d)`` offsets from a candidate."""
        features = self.patch(moves + radius) @ self.root
        kernel, rest = self.split.among(moves, jnp.ones(len(moves), moves.dtype))
        # The rest is that of a process with no edge. At the box's front, only half of it is there.
        shares = jnp.sqrt(1 - jnp.exp(2 * math.pi * self.split.transform.band * moves[:, 0]) / 2)
        return kernel + shares[:, None] * rest * shares[None] + features @ features.T


class _State(NamedTuple):
    """The state of a sweep between two steps.

    Attributes:
        times: The ``(strips,)`` time of each strip's next candidate.
        latest: Each strip's latest points, newest first, as ``(strips, memory, d)``. The first
            coordinate is time, and the others are relative to the strip's corner.
        points: The ``(max_points, d)`` points in the window so far, in its local coordinates.
        size: The number of those points.
    """

    times: Array
    latest: Array
    points: Array
    size: Array


_TOO_SPARSE = (
    "The model is far sparser than the one that this Process was sized for. Lower max_points to "
    "near the mean count, or build the Process again from this model."
)


class Sweep(Draw):
    """One sweep of a model in local units, with no trend.

    Attributes:
        history: The kernel L on a candidate's history.
        rate: The candidates in one strip per unit of time. It is NaN if the model is invalid, or
            does not suit the planned sizes.
        unit: The sweep's unit of length and of time, in local units.
        sides: The duration, and then the width of a strip on each other axis, in ``unit``.
        gap: The padding of the cover, in local units.
        cover: The box around the window.
        outline: The window's edge.
        course: The static sizes.
    """

    history: _History
    rate: Array
    unit: Array
    sides: Array
    gap: Array
    cover: Cover
    outline: Outline
    course: SweepSizes = static()

    @staticmethod
    def of(model: Model, region: Region, course: SweepSizes) -> "Sweep":
        # If the model's leaves have changed since the plan, a history may shrink to this share of
        # its planned radius.
        shortest = 0.8
        cover, outline = on_device((region.cover(), region.outline()))
        basis = on_device(_basis(course.radius, region.dim))
        history, rate, unit, sides, gap, share, mass = call_unoptimised(
            _set_up, True, detached(model), cover, *basis, course=course
        )
        share = require(share, lambda v, xp: ~(v < shortest), _TOO_SPARSE)
        mass = require(mass, lambda v, xp: ~(v > 2 * _FAR_MASS), NOT_LOCAL)
        rate = eagerly(_unless_nan, rate, share, mass)
        return Sweep(history, rate, unit, sides, gap, cover, outline, course)

    def elements(self) -> int:
        course = self.course
        functions = len(self.history.root)
        return 16 * course.at_once * course.history * functions + 2 * course.max_points

    def updates(self) -> int:
        return self.course.rounds // 8

    def progress_units(self) -> int:
        return self.course.max_points

    def compiles_alone(self) -> bool:
        return True

    def start(self, seed: Array) -> _State:
        run_up = 2  # The sweep starts from an empty past, this many radii before the window.
        count = math.prod(self.course.strips)
        dim = len(self.sides)
        course = self.course
        waits = -jnp.log(streams.uniforms(seed, -1, (count,))) / self.rate
        first = -run_up * course.radius
        latest = jnp.full((count, course.memory, dim), 2 * first, waits.dtype)
        points = jnp.zeros((course.max_points, dim), waits.dtype)
        return _State(first + waits, latest, points, jnp.int32(0))

    def step(self, seed: Array, number: Array, state: _State) -> _State:
        course = self.course
        dim = len(self.sides)
        uniforms = streams.uniforms(seed, number, (course.rounds, course.at_once, dim + 1))
        (times, latest), (x, is_kept) = lax.scan(self._round, state[:2], uniforms)
        x = x.reshape(-1, dim)[:, np.argsort(course.axes)]
        is_kept = is_kept.ravel()
        shares = x * (self.unit / self.cover.sides(self.gap))[None]
        u, is_covered = self.cover.place(shares, self.gap)
        is_kept &= (x >= 0).all(1) & is_covered & self.outline.holds(u)
        running_size = state.size + jnp.cumsum(is_kept, dtype=jnp.int32)
        slots = jnp.where(is_kept, running_size - 1, course.max_points)
        points = state.points.at[slots].set(u, mode="drop")
        return _State(times, latest, points, running_size[-1])

    def _round(self, carry: Any, uniforms: Array) -> tuple[Any, tuple[Array, Array]]:
        """Decide the next candidate in each of up to ``at_once`` strips that are ready.

        Returns:
            The new ``(times, latest)``, and then a pair: the candidates' ``(at_once, d)``
            positions, and whether each was accepted.
        """
        times, latest = carry
        course = self.course
        indices, moves, neighbours = _strips(course.strips)
        is_ready = (times <= times[neighbours].min(1)) & (times < self.sides[0])
        strips, ready = packed(jnp.arange(len(times), dtype=jnp.int32), is_ready, course.at_once)
        is_real = jnp.arange(course.at_once, dtype=jnp.int32) < ready
        widths = self.sides.at[0].set(0)[None]
        # The uniforms are a coin, the wait for the strip's next candidate, and its position across.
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
        """Return the probability of accepting a candidate.

        ``moves`` holds the ``(strips, memory, d)`` offsets from the candidate to the latest points
        of its own strip and the neighbouring ones.
        """
        nugget = 1e-6  # It keeps two close points of a history from making its matrix singular.
        radius = self.course.radius
        size = self.course.history
        moves = jnp.swapaxes(moves, 0, 1).reshape(-1, moves.shape[-1])
        moves, count = packed(moves, (jnp.abs(moves) < radius).all(1), size)
        slots = jnp.arange(size + 1, dtype=jnp.int32)
        is_past = slots < jnp.minimum(count, size)
        moves = jnp.where(is_past[:, None], jnp.pad(moves, ((0, 1), (0, 0))), 0)
        nuggets = jnp.diag(nugget * is_past.astype(moves.dtype))
        matrix = self.history.matrix(moves, radius) + nuggets
        root = sequential_on_cpu(_cholesky)(pad_identity(matrix, is_past | (slots == size)))
        # The candidate is last. If the past explains all of it, this is NaN, which rejects it.
        return root[-1, -1] ** 2 / matrix[-1, -1]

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
    """Describe the strips, of which there are ``counts`` on the axes other than time.

    Returns:
        Each strip's ``(strips, d)`` index, the ``(neighbours, d)`` offsets to a strip's neighbours
        and itself, and the ``(strips, neighbours)`` numbers of the strips at those offsets.
    """
    shape = (1, *counts)  # Time is not cut.
    indices = np.argwhere(np.ones(shape))
    moves = np.argwhere(np.ones((1, *[3] * len(counts)))) - np.array([0, *[1] * len(counts)])
    neighbours = np.ravel_multi_index(tuple((indices[:, None] + moves).T), shape, mode="wrap").T
    return indices, moves, neighbours.astype(np.int32)


@functools.cache
def _basis(radius: float, dim: int) -> tuple[Patch, Transform]:
    """Return the basis on a history's box, and the transform that reaches across that box."""
    # For each dimension, the band and the depth of the ``Patch``, in the sweep's unit.
    bases = {1: (1.5, 9.0), 2: (1.2, 8.0), 3: (1.1, 7.5)}
    sides = radius * np.array([1, 2, 2][:dim])
    band, depth = bases[dim]
    periods = round_up(band * np.linalg.norm(sides) + 1)
    return Patch.of(sides, band, depth), Transform.of(band, periods, dim)


@compiled()
def _unless_nan(value: Array, *checked: Array) -> Array:
    """Return ``value``, or NaN if any of ``checked`` is NaN."""
    return value + 0 * sum(checked)


@compiled("course")
def _set_up(
    model: Model, cover: Cover, patch: Patch, transform: Transform, course: SweepSizes
) -> Any:
    """Return the first five fields of a ``Sweep``, and then two numbers to check.

    Those are the share of its radius that a history gets, and the ``far_mass`` that it leaves out.
    """
    dim = len(course.axes)
    gap = reach(model, dim)
    model_unit = unit_length(model, dim)
    sides = cover.sides(gap)[np.array(course.axes)]
    strips = jnp.asarray((1, *course.strips), sides.dtype)
    # A narrow window has three strips, which may be made as wide as a history needs.
    limits = jnp.where(strips > 3, sides / strips / course.radius, jnp.inf)
    unit = jnp.minimum(model_unit, limits.min())
    sides = (sides / strips / unit).at[1:].max(course.radius)
    checks = unit / model_unit, far_mass(model, course.radius * unit, dim)

    patch, transform = lax.optimization_barrier((patch, transform))
    split = Split.of(model._scaled(unit, dim), transform, None, dim)
    kernel = patch.kernel(split)
    factor = jnp.linalg.cholesky(jnp.eye(len(kernel), dtype=kernel.dtype) - kernel)
    root = jax.scipy.linalg.solve_triangular(factor, kernel, lower=True).T
    history = _History(split, patch, root / jnp.sqrt(split.intensity))
    rate = split.intensity * history.matrix(jnp.zeros((1, dim), unit.dtype), course.radius)[0, 0]
    return history, rate * sides[1:].prod(), unit, sides, gap, *checks
