"""The loop that runs one walk, for the chain of ``fixed`` or of ``random``.

The set lives in a fixed number of *slots*, some of which may be empty. The loop has three levels:

- An *iteration* tests a *pool* of proposals against the current set, all at once. The first to be
  accepted is an exact draw with density ∝ q² r, just as if they had been tried one by one, and the
  rest are thrown away. The chain's ``Rule`` then says whether a point is born or dies, and
  advances the *clock*, which counts accepted points for a k-DPP and is the time for a DPP.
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
from contdpp_jax.execution.policy import policy, step_size
from contdpp_jax.execution.status import OK, Status, worst
from contdpp_jax.kernels.matrices import is_trusted
from contdpp_jax.kernels.qualities.proposers import BLOCK
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.checks import epsilon, float_type
from contdpp_jax.numerics.loops import repeat_while, unrolling
from contdpp_jax.numerics.module import Module, replace, static
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.traced import traced_functions
from contdpp_jax.numerics.transforms import eagerly
from contdpp_jax.routes.walk.factor import Factor, Trial, has_drifted, rounding_share
from contdpp_jax.routes.walk.heavy import HeavyRows, split_off
from contdpp_jax.routes.walk.target import MAX_ROUNDING_SHARE, Candidates, Target

_UNROLLED = 4  # The iterations in one pass of a run's loop, where that loop is unrolled.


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

    @abc.abstractmethod
    def move(
        self, clock: Array, slot: Array, mask: Array, first: Array, spare: Array, pace: Any
    ) -> Move:
        """Decide what happens in one iteration, whose pool has n proposals.

        Args:
            clock: The clock before the iteration.
            slot: The last move's ``upcoming`` slot.
            mask: ``(slots,)`` flags of the slots that hold a point.
            first: The index of the first accepted proposal, or n if there is none.
            spare: ``(2, n)`` uniforms for the rule's own use, apart from ``spare[1, 2]``, with
                which the walk has chosen a heavy row.
            pace: The mass of this iteration's envelope, as a share of the target's own. It is 1
                unless there are heavy rows.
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
        rule: The chain.
        size: The most points in the result.
        pool: The number of proposals in an iteration.
        turns: The number of iterations in a run.
        runs: The number of runs in a step.
        steps: The number of steps that is usually enough, if that is known.
    """

    copies = 16  # The proposals of a whole run are made together.
    target: Target
    heavy: HeavyRows | None
    rule: Rule
    size: int = static()
    pool: int = static()
    turns: int = static()
    runs: int = static()
    steps: int | None = static()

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
        target, heavy = split_off(replace(target, status=status), rule.slots)
        pool = step_size(BLOCK, 2 * BLOCK)
        return Walk(target, heavy, rule, size, pool, per_run, runs, steps)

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
        # Plain code does not vectorise a factor's update in place, so it suits only small walks.
        max_elements = 4096
        return self.elements() <= max_elements

    def compiles_alone(self) -> bool:
        # Up to this many slots, a batch of built-in walks takes under a tenth of a second.
        cheap_slots = 48
        return self.rule.slots > cheap_slots or bool(traced_functions(self))

    def skips_optimisation(self) -> bool:
        return self.target.is_discrete and self.suits_plain_code() and not self.compiles_alone()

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
        def run(carry: tuple[Array, _State]) -> tuple[Array, _State]:
            index, state = carry
            return index + 1, self._run(seed, number * self.runs + index, state)

        def is_going(carry: tuple[Array, _State]) -> Array:
            index, state = carry
            return (index < self.runs) & self._is_running(state) & ~state.drift.is_waiting

        factor = state.factor.refreshed(self.target.similarity)
        precision = factor.largest_precision() * self.target.bound
        drift = _Drift(precision, state.drift.rarity, jnp.bool_(False))
        state = state._replace(factor=factor, drift=drift)
        state = repeat_while(is_going, run, (jnp.int32(0), state), self.runs, self.runs)[1]
        return self._restarted_if_lost(seed, state)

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
        """
        restarts = (state.status == Status.LOST_IN_ROUNDING.code) & ~state.has_restarted
        fresh = self.start(seed)._replace(has_restarted=jnp.bool_(True))
        return jax.tree.map(functools.partial(jnp.where, restarts), fresh, state)

    def _run(self, seed: Array, number: Array, state: _State) -> _State:
        """Make one run. ``number`` counts the walk's runs, and selects its random words."""
        # A word is 32 random bits. Beside the words that make it, a proposal has one for its
        # acceptance test and two for the rule.
        bits = streams.words(seed, number, (3 + self.target.proposer.words, self.turns * self.pool))
        proposals = self.target.candidates(bits[3:])
        status = jnp.where(self._is_running(state), proposals.status, state.status)
        pools = jax.tree.map(
            lambda a: a.reshape(self.turns, self.pool, *a.shape[1:]),
            (proposals._replace(status=None), *streams.to_uniform(bits[:3])),
        )
        state = state._replace(status=status)
        return lax.scan(self._iterate, state, pools, unroll=unrolling(_UNROLLED))[0]

    def _iterate(
        self, state: _State, pool: tuple[Candidates, Array, Array, Array]
    ) -> tuple[_State, None]:
        """Make one iteration. ``pool`` has the proposals, and three uniforms for each."""
        # A walk fails when it has used up its budget of proposals. Each move earns it an allowance,
        # and it can save up that of several moves, so one unlucky stretch cannot end it.
        proposals_per_move = 2**15
        saved_moves = 20
        # It also fails when the rounding in its points is this far over their allowance. The slack
        # lets a short walk meet a point or two whose residual is mostly rounding.
        # The rounding of heavy rows is the same at every visit, and so does not average out.
        allowance, rounding_slack = (MAX_ROUNDING_SHARE, 2) if self.heavy is None else (0.005, 0.25)

        # Find each proposal's residual, and the first proposal that is accepted.
        target = self.target
        factor = state.factor
        running = self._is_running(state) & ~state.drift.is_waiting
        proposals, uniforms, *spare = pool
        without = state.slot if self.rule.redraws else None
        v = factor.explain(target.similarity, proposals.embedded)
        trial = factor.tried(proposals.embedded, proposals.self_similarity, v, without)
        is_free = proposals.weight > 0
        if target.is_discrete:
            is_free &= ~factor.holds(proposals.embedded.points, without)
        residuals = jnp.where(is_free, trial.residual, 0)
        odds = proposals.weight * residuals
        first, point, pace = self._first_accepted(state, trial, odds, uniforms, spare[1][2])

        # Make the move that the rule decides on, unless the walk has ended.
        move = self.rule.move(state.clock, state.slot, factor.mask, first, jnp.stack(spare), pace)
        birth = move.birth & running
        death = move.death & running
        changed, magnification = factor.replaced(move.slot, point, death, birth)

        # Update the two budgets, and look for failures.
        earned = jnp.where(birth | death, jnp.int32(proposals_per_move), 0)
        debt = jnp.maximum(state.debt + jnp.where(running, self.pool - earned, 0), 0)
        rounding = rounding_share(magnification, point.residual, target.bound)
        excess = jnp.where(birth, rounding - allowance, 0)
        excess = jnp.maximum(state.excess + excess, 0)
        status = worst(
            (birth & ~death & factor.mask[move.slot], Status.OVERFLOW),
            (debt > saved_moves * proposals_per_move, Status.COLLAPSED),
            (excess > rounding_slack, Status.LOST_IN_ROUNDING),
            (jnp.isnan(residuals), Status.LOST_IN_ROUNDING),
            (self._is_indefinite(factor, residuals), Status.INDEFINITE),
        )
        clock = jnp.where(running, move.clock, state.clock)
        status = jnp.where(running, status, state.status)
        slot = jnp.where(running, move.upcoming, state.slot)
        drift = self._drifted(
            state.drift, birth, death, target.bound / point.residual, magnification
        )
        return _State(changed, slot, clock, debt, excess, status, state.has_restarted, drift), None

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

    def _first_accepted(
        self, state: _State, trial: Trial, odds: Array, uniforms: Array, row_uniform: Array
    ) -> tuple[Array, Trial, Any]:
        """Run the acceptance test on a pool of n proposals.

        Args:
            state: The walk before this iteration.
            trial: The proposals with their residuals.
            odds: ``(n,)`` values of weight × residual.
            uniforms: ``(n,)`` uniforms for the test.
            row_uniform: One uniform with which to choose among the heavy rows.

        Returns:
            The index of the first accepted proposal, or n if there is none; the point that it
            gives, which may be a heavy row; and the ``pace`` of ``Rule.move``.
        """
        bound = self.target.bound
        heavy = self.heavy
        if heavy is None:
            first = self._first(uniforms * bound < odds)
            return first, trial.pick(first), 1
        # The envelope is the heavy rows' exact mass, followed by the bound on all the others' mass.
        # A uniform that falls in the first part, where its level is negative, takes the heavy row.
        without = state.slot if self.rule.redraws else None
        offer = heavy.offer(state.factor, self.target.similarity, without, row_uniform)
        envelope = offer.mass + heavy.rest * bound
        level = uniforms * envelope - offer.mass
        first = self._first((level < 0) | (level < heavy.rest * odds))
        pick = functools.partial(jnp.where, level[first] < 0)
        return first, jax.tree.map(pick, offer.point, trial.pick(first)), envelope / bound

    def _first(self, is_kept: Array) -> Array:
        """Return the index of the first proposal that ``is_kept``, or else the size of the pool."""
        return jnp.where(is_kept, jnp.arange(self.pool, dtype=jnp.int32), self.pool).min()

    def _is_indefinite(self, factor: Factor, residuals: Array) -> Array:
        """Whether each residual is more negative than rounding can make it."""
        if is_trusted(self.target.similarity):
            return jnp.bool_(False)
        slack = 1e-3  # A residual may be below 0 by this share of the bound, beyond its rounding.
        roundings = 64  # The rounding allowed for, in units of ε × bound × tr K⁻¹.
        rounding = roundings * epsilon() * self.target.bound * (factor.root**2).sum()
        return residuals < -self.target.bound * (slack + rounding)
