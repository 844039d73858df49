"""Points that follow an unnormalised density, by tempered sequential Monte Carlo.

The points start from the base's q², and pass through densities ∝ q^(2 - 2β) exp(β log_density) as β
goes from 0 to 1. Each stage raises β as far as the importance weights allow, resamples, and takes
Metropolis steps until nearly every point has moved (Del Moral, Doucet and Jasra, 2006).

There are three kinds of step. One adds a multiple of the difference of two other points, which
suits any shape. One proposes from a Gaussian mixture fitted to the points, which carries them
between modes. One proposes near the peaks from ``peaks.py``, which keeps a narrow mode.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.progress import progress_bar
from contdpp_jax.execution.status import OK, ConvergenceWarning, Status, unless_failed, worst
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.qualities.checking import measure_of
from contdpp_jax.kernels.qualities.peaks import peaks_of
from contdpp_jax.kernels.qualities.rows import Rows
from contdpp_jax.kernels.qualities.sphere import stepped
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.gaussian_mixture import GaussianMixture
from contdpp_jax.numerics.roots import choose
from contdpp_jax.plumbing.checks import is_eager, warn, warn_from
from contdpp_jax.plumbing.loops import in_any_lane
from contdpp_jax.plumbing.module import Module, replace, static
from contdpp_jax.plumbing.traced import Traced, point_like, trace_call
from contdpp_jax.plumbing.transforms import (
    compiled,
    detached,
    eagerly,
    forbid_derivative,
    traced_reals,
)


class _Problem(Module):
    """The target density, a snapshot of the base quality, and that quality's reference measure."""

    log_density: Traced
    base: Quality
    measure: str = static()
    peaks: GaussianMixture | None = None

    def particles(self, x: Array) -> "_Particles":
        """Evaluate the base and the target at ``(n, d)`` points."""
        log_base = 2 * self.base.log_value(x)
        log_target = jax.vmap(self.log_density)(x)[:, 0]
        return _Particles(x, log_base, jnp.where(log_base > -jnp.inf, log_target, -jnp.inf))


class _Particles(NamedTuple):
    """``(n, d)`` points, with the ``(n,)`` log densities of the base's q² and of the target."""

    points: Array
    log_base: Array
    log_target: Array

    def log_ratio(self) -> Array:
        """The log of the target over the base."""
        return jnp.where(self.log_target == -jnp.inf, -jnp.inf, self.log_target - self.log_base)

    def replaced_by(self, new: "_Particles", where: Array) -> "_Particles":
        """Return these particles, with those of ``new`` in their place where ``where`` is true."""
        return _Particles(
            jnp.where(where[:, None], new.points, self.points),
            jnp.where(where, new.log_base, self.log_base),
            jnp.where(where, new.log_target, self.log_target),
        )

    def status(self) -> Array:
        """Return a failure if the log target is NaN or +inf at any particle, and otherwise OK."""
        return worst((~(self.log_target < jnp.inf), Status.NAN_DENSITY))


class _Run(NamedTuple):
    """The state of the tempering between two stages.

    Attributes:
        particles: The current points.
        centre: The ``(1, d)`` mean of the starting points.
        radius: The largest distance of a starting point from ``centre``, along any axis.
        ancestors: The ``(n,)`` index of the starting point that each point descends from.
        beta: The current β.
        moved: The share of the points that moved by a mode's width in the latest stage.
        stage: The number of stages so far.
        status: ``OK``, or the failure that ended the run.
    """

    particles: _Particles
    centre: Array
    radius: Array
    ancestors: Array
    beta: Array
    moved: Array
    stage: Array
    status: Array

    def is_going(self) -> Array:
        return (self.beta < 1) & (self.status == OK)


_NO_GRADIENT = (
    "There is no unbiased gradient through from_log_density. Make the points once, outside the "
    "gradient, and differentiate their weights: cd.quality.Points(quality.points, weights)."
)


def weighted_points(
    key: Array, log_density: Callable[[Array], Any], base: Quality, count: int
) -> tuple[Array, Array]:
    """Return ``(count, d)`` points that follow the density, and their ``(count,)`` weights.

    If the base is a quality on rows of data, this returns those rows with new weights instead.
    """
    snapshot = base._validated()._resolved()._snapshot()
    function = trace_call(log_density, "log_density", point_like(base.dim))
    forbid_derivative(traced_reals((function, snapshot)), _NO_GRADIENT)
    problem = detached(_Problem(function, snapshot, measure_of(snapshot)))
    if isinstance(problem.base, Rows):
        return problem.base.points, unless_failed(*eagerly(_reweighted, problem))
    seed = eagerly(streams.seeds, key)
    run = eagerly(_start, problem, seed, count=count)
    if problem.measure == "volume":
        problem = replace(problem, peaks=eagerly(_peaks, problem, seed, run.particles.points))
    run = _finish_with_a_bar(problem, seed, run) if is_eager(run) else _finish(problem, seed, run)
    points = unless_failed(run.particles.points, run.status)
    warn_from(
        functools.partial(_warn_if_unsure, count),
        eagerly(_effective_ancestors, run),
        run.moved,
        run.stage,
    )
    return points, jnp.full_like(run.particles.log_base, 1 / count)


def _warn_if_unsure(count: int, ancestors: float, moved: float, stages: float) -> None:
    """Warn if the points have too few effective ancestors, or are too few for so many stages."""
    # Points that moved have largely forgotten their ancestors, so then a few ancestors will do.
    min_ancestors = 500 if moved < 0.5 else 5
    min_points_per_stage = 64  # Each resampling adds noise, so more stages need more points.
    if ancestors < min_ancestors or count < min_points_per_stage * stages:
        warn(
            f"These {count} points are too few to trust: after {stages:.0f} stages they descend in "
            f"effect from {ancestors:.0f} of the first ones, so modes may be missing or wrongly "
            "weighted. Raise num_points, or give a base that is closer to the density.",
            ConvergenceWarning,
        )


def _finish_with_a_bar(problem: _Problem, seed: Array, run: _Run) -> _Run:
    """Run the remaining stages eagerly. Their number is unknown, so the bar has no total."""
    with progress_bar(None, None, "stage") as bar:
        while run.is_going():
            run = _stage(problem, seed, run)
            bar.set_postfix(beta=f"{float(run.beta):.2g}", refresh=False)
            bar.update()
    return run


@compiled()
def _finish(problem: _Problem, seed: Array, run: _Run) -> _Run:
    """Run the remaining stages in one compiled loop."""
    return lax.while_loop(_Run.is_going, lambda run: _stage(problem, seed, run), run)


@compiled()
def _reweighted(problem: Any) -> tuple[Array, Array]:
    """Return the target's weights on the base's own rows, and a status.

    Of several equal rows, only the first gets any weight.
    """
    rows: Rows = problem.base
    found = problem.particles(rows.points)
    logs = jnp.where(rows.ranking.log_masses > -jnp.inf, found.log_target, -jnp.inf)
    is_empty = worst(((logs == -jnp.inf).all(), Status.NO_DENSITY))
    return jax.nn.softmax(logs), jnp.maximum(found.status(), is_empty)


@compiled("count")
def _start(problem: _Problem, seed: Array, count: int) -> _Run:
    """Draw ``count`` starting points from the base, at β = 0."""
    key = streams.to_key(streams.words(seed, -1, (2,)))
    particles = problem.particles(problem.base.sample(key, (count,)))
    is_empty = worst(((particles.log_target == -jnp.inf).all(), Status.NO_DENSITY))
    zero = jnp.zeros_like(particles.log_base[0])
    ancestors = jnp.arange(count, dtype=jnp.int32)
    status = jnp.maximum(particles.status(), is_empty)
    centre = particles.points.mean(0, keepdims=True)
    radius = jnp.abs(particles.points - centre).max()
    return _Run(particles, centre, radius, ancestors, zero, zero, jnp.int32(0), status)


@compiled()
def _peaks(problem: _Problem, seed: Array, x: Array) -> GaussianMixture:
    return peaks_of(lambda x: problem.particles(x).log_target, x, streams.words(seed, -2, (2,)))


@compiled()
def _effective_ancestors(run: _Run) -> Array:
    """Return the effective number of starting points that the current points descend from."""
    shares = jnp.zeros_like(run.particles.log_base).at[run.ancestors].add(1 / len(run.ancestors))
    return 1 / (shares @ shares)


@compiled()
def _stage(problem: _Problem, seed: Array, run: _Run) -> _Run:
    """Raise β, resample the points systematically, and move them by Metropolis steps."""
    # The density is taken to have no finite integral if β has not reached 1 after this many stages,
    # or if most points are this many times as far out as any starting point.
    max_stages = 500
    max_radii = 100
    seed = streams.words(seed, run.stage, (2,))
    logs = run.particles.log_ratio()
    logs -= logs.max()
    rise = _largest_rise(logs, 1 - run.beta)
    beta = jnp.where(rise < 1 - run.beta, run.beta + rise, 1)
    levels = jnp.arange(len(logs), dtype=logs.dtype) + streams.uniforms(seed, -1, (1,))
    parents = choose(levels / len(logs), jnp.exp(rise * logs))
    particles, ancestors = jax.tree.map(lambda a: a[parents], (run.particles, run.ancestors))
    particles, moved, status = _metropolis_rounds(problem, seed, particles, beta)
    is_far = jnp.abs(particles.points - run.centre).max(1) > max_radii * run.radius
    is_endless = (2 * is_far.sum() > len(is_far)) | ((run.stage >= max_stages) & (beta < 1))
    status = jnp.maximum(status, worst((is_endless, Status.ENDLESS_DENSITY)))
    return _Run(particles, run.centre, run.radius, ancestors, beta, moved, run.stage + 1, status)


def _largest_rise(logs: Array, most: Array) -> Array:
    """Find the largest rise of β, up to ``most``, that keeps the importance weights even enough.

    ``logs`` holds the ``(n,)`` log ratios of the target to the base, shifted so that the largest is
    0.
    """
    min_share = 0.6  # The effective sample size must be this share of the points that have weight.
    wanted = min_share * (logs > -jnp.inf).sum(dtype=logs.dtype)

    def is_even_enough(rise: Array) -> Array:
        weights = jnp.exp(rise * logs)
        return weights.sum() ** 2 >= wanted * (weights @ weights)

    def narrow(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Take one step of a bisection in the logarithm of the rise."""
        low, width = state
        low = jnp.where(is_even_enough(most * jnp.exp(low + width)), low + width, low)
        return low, width / 2

    start = jnp.full_like(most, -64), jnp.full_like(most, 32)
    low = lax.fori_loop(0, 12, narrow, start)[0]
    return jnp.where(is_even_enough(most), most, most * jnp.exp(low))


def _metropolis_rounds(
    problem: _Problem, seed: Array, start: _Particles, beta: Array
) -> tuple[_Particles, Array, Array]:
    """Take rounds of Metropolis steps at ``beta``, until nearly every point has moved.

    A round tries each kind of step once. A point's *travel* is the sum of its accepted steps'
    squared lengths, in units of a mode's width, and it has moved once that reaches 1.

    Returns:
        The new particles, the share of them that moved, and a status.
    """
    # In each pair, the first value is for an ordinary stage and the second for the last stage.
    shares_to_move = 0.9, 0.999
    min_rounds = 3, 32
    max_rounds = 24, 128
    count, dim = start.points.shape
    kinds = _proposals(problem, start.points, beta)
    is_last = (beta == 1).astype(jnp.int32)
    wanted = jnp.asarray(shares_to_move, beta.dtype)[is_last]
    least, most = jnp.asarray((min_rounds, max_rounds), jnp.int32)[:, is_last]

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


def _proposals(
    problem: _Problem, cloud: Array, beta: Array
) -> list[Callable[..., tuple[Array, Any, Any]]]:
    """Build the kinds of Metropolis proposal, tuned to the ``(n, d)`` points of ``cloud``.

    Each is a function of the particles and of ``(d + 3, n)`` random words. It returns new points,
    the log of Hastings's correction, and the squared length of the step in units of a mode's width.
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
    max_components = 12  # The Gaussian mixture has fewer if points are few or d is large.
    components = max(min(count // (64 * dim), 4096 // dim**2, max_components), 1)

    def in_halves(x: Array) -> Array:
        return jnp.stack([x[: (count + 1) // 2], x[count // 2 :]])

    def joined(halves: Array) -> Array:
        return jnp.concatenate([halves[0, : count // 2], halves[1]])

    # Each half of the points proposes from a mixture fitted to the other half. A mixture fitted to
    # a point is too high at that point, which would bias the step towards leaving it.
    mixtures = jax.vmap(lambda x: GaussianMixture.fitted(x, components))(in_halves(cloud)[::-1])

    def from_a_mixture(old: _Particles, bits: Array) -> tuple[Array, Any, Any]:
        def propose(mixture: GaussianMixture, x: Array, bits: Array) -> tuple[Array, Array]:
            new = mixture.draw(bits.T[: dim + 1])
            return new, mixture.log_density(x) - mixture.log_density(new)

        halves = jax.vmap(propose)(mixtures, *map(in_halves, (old.points, bits.T)))
        x, correction = map(joined, halves)
        return jnp.where(jnp.isnan(correction)[:, None], old.points, x), correction, 1

    def near_a_peak(old: _Particles, bits: Array) -> tuple[Array, Any, Any]:
        """Tempering widens each peak. A jump between modes does not count as a move within one."""
        peaks: Any = problem.peaks
        wide = replace(peaks, covariances=peaks.covariances / beta, roots=peaks.roots * beta**0.5)
        x = wide.draw(bits[: dim + 1])
        correction = wide.log_density(old.points) - wide.log_density(x)
        return jnp.where(jnp.isnan(correction)[:, None], old.points, x), correction, 0

    return [by_a_difference, from_a_mixture, near_a_peak]
