"""The loop that runs one walk, for the chain of ``updates`` or of ``lifetimes``.

The set lives in a fixed number of *slots*, some of which may be empty. The loop has three levels:

- An *iteration* tests a *pool* of proposals against the current set, as in ``acceptance.py``. The
  chain's ``Rule`` then says whether a point is born or dies, and advances the *clock*, which counts
  accepted points for a k-DPP and is the time for a DPP.
- A *run* is several iterations whose proposals are made together, beforehand. Proposals do not
  depend on the set, and XLA would otherwise repeat that work for each slot.
- A *step*, which is what the executor asks for, factors the set afresh and then makes several runs.
  A walk whose factor has drifted waits for the next step.

The walk is done when its clock reaches the rule's end. Later iterations change nothing, so these
sizes affect the speed and not the law. A walk that cannot keep its certificate fails with a status,
and never returns its set early. If the cause is rounding, it first starts over once.
"""

import abc
import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.execution.lane import Draw
from contdpp_jax.execution.policy import policy, step_size, suits_lanes_last
from contdpp_jax.execution.status import OK, Status, worst
from contdpp_jax.kernels.matrices import embed, is_trusted
from contdpp_jax.kernels.qualities.proposers import GROUP
from contdpp_jax.numerics import streams
from contdpp_jax.plumbing.checks import epsilon, float_type
from contdpp_jax.plumbing.lanes import repeat_in_lanes
from contdpp_jax.plumbing.loops import repeat_while, unrolling
from contdpp_jax.plumbing.module import Module, replace, static
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.traced import traced_functions
from contdpp_jax.plumbing.transforms import eagerly
from contdpp_jax.routes.walk.acceptance import Verdict, screened, tested
from contdpp_jax.routes.walk.factor import Factor, has_drifted, rounding_share
from contdpp_jax.routes.walk.guessing import guessed_bound
from contdpp_jax.routes.walk.heavy import HeavyRows, split_off
from contdpp_jax.routes.walk.target import MAX_ROUNDING_SHARE, Candidates, Target

_UNROLLED = 4  # The iterations in one pass of a run's loop, where that loop is unrolled.
# Plain code does not vectorise a factor's update in place, so it suits no larger walk than this.
_PLAIN_ELEMENTS = 4096


class Move(NamedTuple):
    """What a ``Rule`` decides in one iteration.

    Attributes:
        clock: The clock after the iteration.
        birth: Whether the accepted proposal enters ``slot``.
        death: Whether the point in ``slot`` leaves. With a birth, that is an exchange.
        slot: The slot that changes, if any does.
        upcoming: The slot to be redrawn in the next iteration, if the rule ``redraws``.
    """

    clock: Array
    birth: Array
    death: Array
    slot: Array
    upcoming: Array


class Rule(Module):
    """What makes a walk one chain or the other: when points come and go, and when it ends.

    Attributes:
        end: The clock's value at which the walk is done. The clock starts at 0.
        slots: The most points that the walk can hold.
        redraws: Whether residuals are taken without the point in one slot, which an accepted
            proposal then replaces.
    """

    end: Array
    slots: int = static()
    redraws: ClassVar[bool] = False

    def spares(self, pool: int) -> int:
        """How many uniforms a move needs."""
        return 1

    def rounding_slack(self) -> float:
        """How many points may have a residual that is mostly rounding, before the walk fails."""
        return 2

    @abc.abstractmethod
    def move(self, clock: Array, slot: Array, mask: Array, verdict: Verdict, spare: Array) -> Move:
        """Decide what happens in one iteration.

        Args:
            clock: The clock before the iteration.
            slot: The last move's ``upcoming`` slot.
            mask: ``(slots,)`` flags of the slots that hold a point.
            verdict: The result of the iteration's test.
            spare: The uniforms that ``spares`` asks for.
        """


class _State(NamedTuple):
    factor: Factor
    slot: Array  # The last ``Move.upcoming``.
    clock: Array
    # The two budgets of ``Walk._iterate``. A walk fails if either of these grows too large.
    debt: Array  # The proposals tried beyond the allowance of the moves made. It is at least 0.
    excess: Array  # Likewise, the rounding in the points added, beyond what each is allowed.
    status: Array
    has_restarted: Array
    drift: "_Drift"


class _Drift(NamedTuple):
    """The arguments of ``has_drifted``, in units of the target's bound, and its verdict."""

    precision: Array
    rarity: Array  # A running mean of 1 / residual, over the points that were accepted.
    is_waiting: Array


class Walk(Draw):
    """One draw by the walk, as the executor runs it.

    Attributes:
        target: The kernel and its proposals, less any heavy rows.
        heavy: The rows of data that are offered with their exact chances, if there are any.
        guess: For a conditioned kernel, a lower bound than the target's that should hold too.
        rule: The chain.
        size: The most points in the result.
        pool: The number of proposals in an iteration.
        turns: The number of iterations in a run.
        runs: The number of runs in a step.
        steps: The number of steps that is usually enough, if that is known.
        is_small: Whether a CPU runs the iterations with the lanes last, and screens the pool.
    """

    copies = 16  # The proposals of a whole run are made together.
    target: Target
    heavy: HeavyRows | None
    guess: Array | None
    rule: Rule
    size: int = static()
    pool: int = static()
    turns: int = static()
    runs: int = static()
    steps: int | None = static()
    is_small: bool = static()

    @staticmethod
    def of(target: Target, rule: Rule, size: int, changes: int | None = None) -> "Walk":
        """Size the loops for this device. ``changes`` is the number of moves, if that is known."""
        # With this many iterations for each slot, a step spends about a tenth of its time on the
        # fresh factorisation.
        iterations_per_slot = 4
        # The mean iterations for each move. In a wide pool it is rare that no proposal is accepted.
        iterations_per_move = 1.03

        # The first number in each ``step_size`` is for a CPU, and the second for an accelerator.
        per_step = max(iterations_per_slot * rule.slots, step_size(64, 128))
        per_run = step_size(16, 64)
        steps = None
        runs = per_step // per_run
        # On an accelerator no step ends early, so the steps are cut to fit the walk's length.
        if changes and policy().is_wide:
            steps = math.ceil(iterations_per_move * changes / (runs * per_run))
            per_step = math.ceil(iterations_per_move * changes / steps)
            runs = max(per_step // per_run, 1)
            per_run = _UNROLLED * math.ceil(per_step / (runs * _UNROLLED))

        status = eagerly(jnp.maximum, target.status, target.thinning_status)
        guess = guessed_bound(target)
        target, heavy = split_off(replace(target, status=status), rule.slots)
        pool = step_size(GROUP, 2 * GROUP)
        # Traced weights may have heavy rows, and must give the draws that concrete ones do.
        is_small = not target.is_discrete and suits_lanes_last(rule.slots, target.kernel.dim)
        if is_small:  # A short pool pays where proposals are costly beside the update.
            is_short = rule.slots <= 12 or target.kernel.dim > 3 or not rule.redraws
            pool, per_run, runs = 4 if is_short else 6, 1, per_step
        return Walk(target, heavy, guess, rule, size, pool, per_run, runs, steps, is_small)

    def elements(self) -> int:
        slots = self.rule.slots
        dim = self.target.kernel.dim
        heavy_rows = 0 if self.heavy is None else len(self.heavy.self_similarity)
        return (slots + self.pool) * (slots + self.pool * dim) + 2 * slots * heavy_rows

    def updates(self) -> int:
        return self.runs * self.turns

    def usual_steps(self) -> int | None:
        return self.steps

    def suits_plain_code(self) -> bool:
        return self.elements() <= _PLAIN_ELEMENTS and not self.is_small

    def cpu_lanes(self) -> int | None:
        if not self.is_small:
            return None
        return 256 if self.rule.slots <= 12 else 96 if self.rule.slots <= 32 else 48

    def compiles_alone(self) -> bool:
        # Up to this many slots, a batch of built-in walks takes under a tenth of a second.
        cheap_slots = 48
        return self.rule.slots > cheap_slots or bool(traced_functions(self))

    def skips_optimisation(self) -> bool:
        is_brief = self.elements() <= _PLAIN_ELEMENTS and not self.compiles_alone()
        return self.target.is_discrete and is_brief

    def start(self, seed: Array) -> _State:
        factor = Factor.empty(self.target.similarity, self.rule.slots, self.target.kernel.dim)
        zero = jnp.int32(0)
        clock = jnp.zeros_like(self.rule.end)
        excess = jnp.zeros((), float_type())
        drift = _Drift(excess, excess, jnp.bool_(False))
        return _State(
            factor, zero, clock, zero, excess, self.target.status, jnp.bool_(False), drift
        )

    def step(self, seed: Array, number: Array, state: _State) -> _State:
        fresh = state.factor.refreshed(self.target.similarity)
        return self._restarted_if_lost(seed, self._runs(seed, number, state, fresh))

    def continued(self, seed: Array, points: Array, mask: Array) -> tuple[Array, Array, Array]:
        """Run the whole walk from the ``points`` in ``mask``.

        Returns:
            The last points, their mask, and whether the walk succeeded.
        """
        similarity = self.target.similarity

        def step(carry: tuple[Array, _State]) -> tuple[Array, _State]:
            number, state = carry
            fresh = Factor.of(similarity, state.factor.embedded.points, state.factor.mask)
            return number + 1, self._runs(seed, number, state, fresh)

        state = self.start(seed)
        factor = Factor(embed(similarity, points), state.factor.root, mask)
        start = jnp.int32(0), state._replace(factor=factor)
        state = repeat_while(lambda carry: self._is_running(carry[1]), step, start, 1)[1]
        points = state.factor.embedded.points
        return points, state.factor.mask, (state.status == OK) & jnp.isfinite(points).all()

    def _runs(self, seed: Array, number: Array, state: _State, fresh: Factor) -> _State:
        """Make the runs of step ``number``, from a ``fresh`` factor of the state's points."""
        precision = fresh.largest_precision() * self.target.bound
        drift = _Drift(precision, state.drift.rarity, jnp.bool_(False))
        start = jnp.int32(0), state._replace(factor=fresh, drift=drift)

        def run(shared: tuple[Walk, Array, Array], carry: tuple[Array, _State]) -> Any:
            (walk, seed, number), (index, state) = shared, carry
            return index + 1, walk._run(seed, number * walk.runs + index, state)

        def is_going(shared: tuple[Walk, Array, Array], carry: tuple[Array, _State]) -> Array:
            walk, (index, state) = shared[0], carry
            return (index < walk.runs) & walk._is_running(state) & ~state.drift.is_waiting

        shared = self, seed, number
        if self.is_small:
            return repeat_in_lanes(is_going, run, shared, start)[1]
        loop = functools.partial(is_going, shared), functools.partial(run, shared)
        return repeat_while(*loop, start, self.runs, self.runs)[1]

    def is_done(self, state: _State) -> Array:
        return state.clock >= self.rule.end

    def status(self, state: _State) -> Array:
        return state.status

    def share_done(self, state: _State) -> Array:
        return state.clock.astype(float_type()) / self.rule.end.astype(float_type())

    def result(self, seed: Array, state: _State) -> tuple[PointSet, Array]:
        """Return the points in random order with the padding last, and whether they overflow."""
        points = state.factor.embedded.points
        mask = state.factor.mask
        # These have 31 bits, so an empty slot's 2**31 sorts after them all.
        sort_keys = streams.words(seed, -1, mask.shape) >> 1
        order = jnp.argsort(jnp.where(mask, sort_keys, np.uint32(2**31)))[: self.size]
        sets = PointSet(jnp.where(mask[order, None], points[order], 0), mask[order])
        return sets, worst((mask.sum() > self.size, Status.OVERFLOW))

    def _is_running(self, state: _State) -> Array:
        return (state.clock < self.rule.end) & (state.status == OK)

    def _restarted_if_lost(self, seed: Array, state: _State) -> _State:
        """Return a new start if rounding has ended this walk for the first time.

        Even for an easy kernel, a rare walk accepts a point so close to another that rounding
        swamps every residual until one of the two leaves. Among a million float32 draws that is
        likely, and it would fail the whole batch. A kernel beyond the precision fails again.

        Later steps use new random words, so the two attempts are independent. A draw that succeeds
        therefore has the same law, whichever attempt made it.

        A walk also starts over if it meets a point above ``guess``, and then does without that.
        """
        restarts = state.status == Status.LOST_IN_ROUNDING.code
        if self.guess is not None:
            restarts |= state.status == Status.ABOVE_BOUND.code
        restarts &= ~state.has_restarted
        fresh = self.start(seed)._replace(has_restarted=jnp.bool_(True))
        return jax.tree.map(functools.partial(jnp.where, restarts), fresh, state)

    def _tightened(self, state: _State) -> Target:
        """Return the target with the bound that this attempt tests its proposals against."""
        if self.guess is None:
            return self.target
        bound = jnp.where(state.has_restarted, self.target.bound, self.guess)
        return replace(self.target, bound=bound)

    def _run(self, seed: Array, number: Array, state: _State) -> _State:
        """Make one run. ``number`` counts the walk's runs, and selects its random words."""
        # A word is 32 random bits. Beside the words that make it, a proposal has one for its test.
        # An iteration has some for the rule, and one to choose a heavy row.
        count = self.turns * self.pool
        spares = self.rule.spares(self.pool) + self.target.is_discrete
        own = self.target.proposer.words * count
        bits = streams.words(seed, number, (own + count + self.turns * spares,))
        proposals = self._tightened(state).candidates(bits[:own].reshape(-1, count))
        status = jnp.where(self._is_running(state), proposals.status, state.status)
        uniforms = streams.to_uniform(bits[own:])
        pools = jax.tree.map(
            lambda a: a.reshape(self.turns, len(a) // self.turns, *a.shape[1:]),
            (proposals._replace(status=None), uniforms[:count], uniforms[count:]),
        )
        state = state._replace(status=status)
        if self.turns == 1:
            return self._iterate(state, jax.tree.map(lambda a: a[0], pools))
        return lax.scan(
            lambda state, pool: (self._iterate(state, pool), None),
            state,
            pools,
            unroll=unrolling(_UNROLLED),
        )[0]

    def _iterate(self, state: _State, pool: tuple[Candidates, Array, Array]) -> _State:
        """Make one iteration. ``pool`` has the proposals, a uniform for each, and spare ones."""
        # A walk fails when it has used up its budget of proposals. Each move earns it an allowance,
        # and it can save up that of several moves, so one unlucky stretch cannot end it.
        proposals_per_move = 2**15
        saved_moves = 20
        # It also fails when the rounding in its points is this far over their allowance. The slack
        # lets a short walk meet a point or two whose residual is mostly rounding.
        # The rounding of heavy rows is the same at every visit, and so does not average out. But
        # one rare visit is harmless, so no point counts for more than ``most``.
        allowance, slack, most = MAX_ROUNDING_SHARE, self.rule.rounding_slack(), 1.0
        if self.heavy is not None:
            allowance, slack, most = 0.005, 0.25, 0.06

        # Find the first proposal that is accepted.
        target, tight = self.target, self._tightened(state)
        factor = state.factor
        running = self._is_running(state) & ~state.drift.is_waiting
        proposals, uniforms, spare = pool
        without = state.slot if self.rule.redraws else None
        if self.is_small and is_trusted(target.similarity):
            verdict = screened(tight, factor, without, proposals, uniforms)
        else:
            heavy = None if self.heavy is None else (self.heavy, spare[-1])
            verdict = tested(tight, factor, without, proposals, uniforms, heavy)
        point, residuals = verdict.point, verdict.residuals
        if self.guess is not None:
            verdict = verdict._replace(
                log_pace=verdict.log_pace + jnp.log(tight.bound / target.bound)
            )

        # Make the move that the rule decides on, unless the walk has ended.
        move = self.rule.move(state.clock, state.slot, factor.mask, verdict, spare)
        birth = move.birth & running
        death = move.death & running
        changed, magnification = factor.replaced(move.slot, point, death, birth)

        # Update the two budgets, and look for failures.
        earned = jnp.where(birth | death, jnp.int32(proposals_per_move), 0)
        debt = jnp.maximum(state.debt + jnp.where(running, verdict.last + 1 - earned, 0), 0)
        rounding = rounding_share(magnification, point.residual, target.bound)
        excess = jnp.where(birth, jnp.minimum(rounding, most) - allowance, 0)
        excess = jnp.maximum(state.excess + excess, 0)
        status = worst(
            (birth & ~death & factor.mask.all(), Status.OVERFLOW),
            (debt > saved_moves * proposals_per_move, Status.COLLAPSED),
            (excess > slack, Status.LOST_IN_ROUNDING),
            (jnp.isnan(residuals), Status.LOST_IN_ROUNDING),
            (self._is_indefinite(factor, residuals), Status.INDEFINITE),
        )
        clock = jnp.where(running, move.clock, state.clock)
        status = jnp.where(running, status, state.status)
        slot = jnp.where(running, move.upcoming, state.slot)
        drift = self._drifted(
            state.drift, birth, death, target.bound / point.residual, magnification
        )
        return _State(changed, slot, clock, debt, excess, status, state.has_restarted, drift)

    def _drifted(
        self, drift: _Drift, birth: Array, death: Array, rarity: Array, magnification: Array
    ) -> _Drift:
        """Update ``drift`` after a move. Any point that was born has a residual of 1 / ``rarity``.

        The mean of that over accepted points is 1 over the mean residual of the proposals, which
        is the scale at which an error changes the law. A heavy row matters by itself.
        """
        precision = jnp.where(
            birth, jnp.maximum(drift.precision, magnification * rarity), drift.precision
        )
        rarity = drift.rarity + jnp.where(birth, (rarity - drift.rarity) / self.rule.slots, 0)
        has_lost = has_drifted(precision, rarity if self.heavy is None else precision)
        return _Drift(precision, rarity, drift.is_waiting | (death & has_lost))

    def _is_indefinite(self, factor: Factor, residuals: Array) -> Array:
        """Whether each residual is more negative than rounding can make it."""
        if is_trusted(self.target.similarity):
            return jnp.bool_(False)
        slack = 1e-3  # A residual may be below 0 by this share of the bound, beyond its rounding.
        roundings = 64  # The rounding allowed for, in units of ε × bound × tr K⁻¹.
        rounding = roundings * epsilon() * self.target.bound * (factor.root**2).sum()
        return residuals < -self.target.bound * (slack + rounding)
