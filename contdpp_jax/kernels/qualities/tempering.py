"""Points that follow an unnormalised density, by tempered sequential Monte Carlo.

The points start from the base's q², and pass through densities ∝ q^(2 - 2β) exp(β log_density) as β
goes from 0 to 1. Each stage raises β as far as the importance weights allow, resamples, and takes
Metropolis steps until nearly every point has moved (Del Moral, Doucet and Jasra, 2006).

There are two kinds of step. One adds a multiple of the difference of two other points, which suits
any shape. The other proposes from a Gaussian mixture, which carries points between modes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.progress import progress_bar
from contdpp_jax.execution.status import OK, ConvergenceWarning, Status, unless_failed, worst
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.qualities.checking import measure_of
from contdpp_jax.kernels.qualities.rows import Rows
from contdpp_jax.kernels.qualities.sphere import stepped
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.checks import concrete, is_eager, warn
from contdpp_jax.numerics.gaussian_mixture import GaussianMixture
from contdpp_jax.numerics.loops import in_any_lane
from contdpp_jax.numerics.module import Module, static
from contdpp_jax.numerics.roots import choose
from contdpp_jax.numerics.traced import Traced, point_like, trace_call
from contdpp_jax.numerics.transforms import (
    compiled,
    detached,
    eagerly,
    forbid_derivative,
    traced_reals,
)

_KEPT = 0.6  # The share of the points that a stage's weights are worth, as an effective size.
_MOST_STAGES = 500
_FARTHEST = 100  # Points that are this many times as far out as any first one have run off.
# Each pair is for an ordinary stage and for the last.
_MOVED = 0.9, 0.999  # A stage ends once this share of the points has moved by a mode's width,
_ROUNDS = (3, 16), (24, 128)  # within these least and most rounds of steps.
_MOST_COMPONENTS = 12
# The effective number of first points that the last ones descend from: if most moved, and if not.
_LEAST_ANCESTORS = 5, 500
_LEAST_PER_STAGE = 64  # Each resampling adds noise, so more stages need more points.
_NO_GRADIENT = (
    "There is no unbiased gradient through from_log_density. Make the points once, outside the "
    "gradient, and differentiate their weights: cd.quality.Points(quality.points, weights)."
)


class _Problem(Module):
    """``base`` is settled, and ``measure`` is the one that it is against."""

    log_density: Traced
    base: Quality
    measure: str = static()

    def particles(self, x: Array) -> "_Particles":
        """``(n, d)`` points with their densities."""
        log_base = 2 * self.base.log_value(x)
        log_target = jax.vmap(self.log_density)(x)[:, 0]
        return _Particles(x, log_base, jnp.where(log_base > -jnp.inf, log_target, -jnp.inf))


class _Particles(NamedTuple):
    points: Array
    log_base: Array
    log_target: Array

    def log_ratio(self) -> Array:
        """The log of the target over the base."""
        return jnp.where(self.log_target == -jnp.inf, -jnp.inf, self.log_target - self.log_base)

    def replaced_by(self, new: "_Particles", where: Array) -> "_Particles":
        """These, with the ``new`` ones ``where`` that is true."""
        return _Particles(
            jnp.where(where[:, None], new.points, self.points),
            jnp.where(where, new.log_base, self.log_base),
            jnp.where(where, new.log_target, self.log_target),
        )

    def status(self) -> Array:
        """That of a density that is NaN or infinite at any of them."""
        return worst((~(self.log_target < jnp.inf), Status.NAN_DENSITY))


class _Run(NamedTuple):
    particles: _Particles
    centre: Array  # Of the first points.
    radius: Array
    ancestors: Array  # The first point that each descends from.
    beta: Array
    moved: Array  # The share of the points that moved in the last stage.
    stage: Array
    status: Array

    def is_going(self) -> Array:
        return (self.beta < 1) & (self.status == OK)


def weighted_points(
    key: Array, log_density: Callable[[Array], Any], base: Quality, count: int
) -> tuple[Array, Array]:
    """``(count, d)`` points and their weights. A base of rows keeps those, and is reweighted."""
    settled = base._validated()._resolved()._snapshot()
    function = trace_call(log_density, "log_density", point_like(base.dim))
    forbid_derivative(traced_reals((function, settled)), _NO_GRADIENT)
    problem = detached(_Problem(function, settled, measure_of(settled)))
    if isinstance(problem.base, Rows):
        return problem.base.points, unless_failed(*eagerly(_reweighted, problem))
    seed = eagerly(streams.seeds, key)
    run = eagerly(_start, problem, seed, count=count)
    run = _finish_with_a_bar(problem, seed, run) if is_eager(run) else _finish(problem, seed, run)
    points = unless_failed(run.particles.points, run.status)
    if (known := concrete((eagerly(_effective_ancestors, run), run.moved, run.stage))) is not None:
        _warn_if_unsure(count, *map(float, known))
    return points, jnp.full_like(run.particles.log_base, 1 / count)


def _warn_if_unsure(count: int, ancestors: float, moved: float, stages: float) -> None:
    if ancestors < _LEAST_ANCESTORS[moved < 0.5] or count < _LEAST_PER_STAGE * stages:
        warn(
            f"These {count} points are too few to trust: after {stages:.0f} stages they descend in "
            f"effect from {ancestors:.0f} of the first ones, so modes may be missing or wrongly "
            "weighted. Raise num_points, or give a base that is closer to the density.",
            ConvergenceWarning,
        )


def _finish_with_a_bar(problem: _Problem, seed: Array, run: _Run) -> _Run:
    """The number of stages is not known beforehand, so the bar has no end."""
    with progress_bar(None, None, "stage") as bar:
        while run.is_going():
            run = _stage(problem, seed, run)
            bar.set_postfix(beta=f"{float(run.beta):.2g}", refresh=False)
            bar.update()
    return run


@compiled()
def _finish(problem: _Problem, seed: Array, run: _Run) -> _Run:
    return lax.while_loop(_Run.is_going, lambda run: _stage(problem, seed, run), run)


@compiled()
def _reweighted(problem: Any) -> tuple[Array, Array]:
    """The weights of a base's own rows, and a status. Equal rows share their weight."""
    rows: Rows = problem.base
    found = problem.particles(rows.points)
    logs = jnp.where(rows.ranking.log_masses > -jnp.inf, found.log_target, -jnp.inf)
    is_empty = worst(((logs == -jnp.inf).all(), Status.NO_DENSITY))
    return jax.nn.softmax(logs), jnp.maximum(found.status(), is_empty)


@compiled("count")
def _start(problem: _Problem, seed: Array, count: int) -> _Run:
    key = streams.to_key(streams.words(seed, -1, (2,)))
    particles = problem.particles(problem.base.sample(key, (count,)))
    is_empty = worst(((particles.log_target == -jnp.inf).all(), Status.NO_DENSITY))
    zero, ancestors = jnp.zeros_like(particles.log_base[0]), jnp.arange(count, dtype=jnp.int32)
    status = jnp.maximum(particles.status(), is_empty)
    centre = particles.points.mean(0, keepdims=True)
    radius = jnp.abs(particles.points - centre).max()
    return _Run(particles, centre, radius, ancestors, zero, zero, jnp.int32(0), status)


@compiled()
def _effective_ancestors(run: _Run) -> Array:
    shares = jnp.zeros_like(run.particles.log_base).at[run.ancestors].add(1 / len(run.ancestors))
    return 1 / (shares @ shares)


@compiled()
def _stage(problem: _Problem, seed: Array, run: _Run) -> _Run:
    seed, logs = streams.words(seed, run.stage, (2,)), run.particles.log_ratio()
    logs -= logs.max()
    rise = _largest_rise(logs, 1 - run.beta)
    beta = jnp.where(rise < 1 - run.beta, run.beta + rise, 1)
    levels = jnp.arange(len(logs), dtype=logs.dtype) + streams.uniforms(seed, -1, (1,))
    parents = choose(levels / len(logs), jnp.exp(rise * logs))
    particles, ancestors = jax.tree.map(lambda a: a[parents], (run.particles, run.ancestors))
    particles, moved, status = _moved(problem, seed, particles, beta)
    is_far = jnp.abs(particles.points - run.centre).max(1) > _FARTHEST * run.radius
    is_endless = (2 * is_far.sum() > len(is_far)) | ((run.stage >= _MOST_STAGES) & (beta < 1))
    status = jnp.maximum(status, worst((is_endless, Status.ENDLESS_DENSITY)))
    return _Run(particles, run.centre, run.radius, ancestors, beta, moved, run.stage + 1, status)


def _largest_rise(logs: Array, most: Array) -> Array:
    """The largest rise of β, up to ``most``, whose weights are worth ``_KEPT`` of the points."""
    wanted = _KEPT * (logs > -jnp.inf).sum(dtype=logs.dtype)

    def is_mild(rise: Array) -> Array:
        weights = jnp.exp(rise * logs)
        return weights.sum() ** 2 >= wanted * (weights @ weights)

    def narrow(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Bisection in the logarithm of the rise."""
        low, width = state
        return jnp.where(is_mild(most * jnp.exp(low + width)), low + width, low), width / 2

    low = lax.fori_loop(0, 12, narrow, (jnp.full_like(most, -64), jnp.full_like(most, 32)))[0]
    return jnp.where(is_mild(most), most, most * jnp.exp(low))


def _moved(
    problem: _Problem, seed: Array, start: _Particles, beta: Array
) -> tuple[_Particles, Array, Array]:
    """The points after Metropolis steps at ``beta``, the share of them that moved, and a status."""
    count, dim = start.points.shape
    kinds = _proposals(problem, start.points)
    is_last = (beta == 1).astype(jnp.int32)
    wanted = jnp.asarray(_MOVED, beta.dtype)[is_last]
    least, most = jnp.asarray(_ROUNDS, jnp.int32)[:, is_last]

    def share_moved(travel: Array) -> Array:
        return (travel >= 1).mean(dtype=beta.dtype)

    def is_going(state: tuple) -> Array:
        number, _, travel, status = state
        is_wanted = (number < least) | (share_moved(travel) < wanted)
        return in_any_lane(is_wanted & (number < most) & (status == OK))

    def one_round(state: tuple) -> tuple:
        number, old, travel, status = state
        for i, propose in enumerate(kinds):
            bits = streams.words(seed, len(kinds) * number + i, (dim + 4, count))
            x, log_correction, length = propose(old, bits[1:])
            new = problem.particles(x)
            gain = new.log_base - old.log_base + beta * (new.log_ratio() - old.log_ratio())
            is_taken = jnp.log(streams.to_uniform(bits[0])) < gain + log_correction
            old = old.replaced_by(new, is_taken)
            travel += jnp.where(is_taken, length, 0)
            status = jnp.maximum(status, new.status())
        return number + 1, old, travel, status

    state = jnp.int32(0), start, jnp.zeros_like(start.log_base), jnp.int32(OK)
    _, particles, travel, status = lax.while_loop(is_going, one_round, state)
    return particles, share_moved(travel), status


def _proposals(problem: _Problem, cloud: Array) -> list[Callable[..., tuple[Array, Any, Any]]]:
    """Functions of the particles and of ``(d + 3, n)`` random words, tuned to the ``cloud``.

    Each gives new points, the log of Hastings's correction, and the squared length of the step in
    units of a mode's width.
    """
    count, dim = cloud.shape

    def by_a_difference(old: _Particles, bits: Array) -> tuple[Array, Any, Any]:
        a, b = cloud[streams.to_index(bits[:2], jnp.int32(count))]
        factor = 2.4 / (2 * dim) ** 0.5 * 8 ** -(streams.to_uniform(bits[2]) ** 2)
        x = stepped(problem.measure, old.points, factor[:, None] * (a - b), bits[3:].T)
        return x, 0, jnp.where((a == b).all(1), 0, factor**2)

    def from_the_base(old: _Particles, bits: Array) -> tuple[Array, Any, Any]:
        x = problem.base.sample(streams.to_key(bits[:2, 0]), (count,))
        return x, old.log_base - 2 * problem.base.log_value(x), 1

    if problem.measure != "volume":
        return [by_a_difference if problem.measure == "sphere" else from_the_base]
    components = max(min(count // (64 * dim), 4096 // dim**2, _MOST_COMPONENTS), 1)

    def in_halves(x: Array) -> Array:
        return jnp.stack([x[: (count + 1) // 2], x[count // 2 :]])

    def joined(halves: Array) -> Array:
        return jnp.concatenate([halves[0, : count // 2], halves[1]])

    # Each half uses the other's mixture. One fitted to a point would drive that very point away.
    mixtures = jax.vmap(lambda x: GaussianMixture.fitted(x, components))(in_halves(cloud)[::-1])

    def from_a_mixture(old: _Particles, bits: Array) -> tuple[Array, Any, Any]:
        def propose(mixture: GaussianMixture, x: Array, bits: Array) -> tuple[Array, Array]:
            new = mixture.draw(bits.T[: dim + 1])
            return new, mixture.log_density(x) - mixture.log_density(new)

        x, correction = map(
            joined, jax.vmap(propose)(mixtures, *map(in_halves, (old.points, bits.T)))
        )
        return jnp.where(jnp.isnan(correction)[:, None], old.points, x), correction, 1

    return [by_a_difference, from_a_mixture]
