"""One walk. In a turn it tries a few proposals, and its ``Rule`` says if a point comes or goes.

A step of the walk factors its points afresh, and then takes several runs of turns.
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
from contdpp_jax.routes.walk.factor import Factor, Trial, rounding_share
from contdpp_jax.routes.walk.heavy import HeavyRows, split_off
from contdpp_jax.routes.walk.target import MOST_BLUR, Candidates, Target

_PATIENCE = 2**15  # The proposals that a walk may try for each change of its set, on average.
# A walk fails when it has used up its budget of rejected proposals. Each accepted move adds to
# the budget, up to this many moves' allowance, so one unlucky run cannot end it.
_CREDIT = 20
_SPARE_BLUR = 2  # Lets a short walk meet a point or two that rounding has blurred.
_TURNS_PER_SLOT = 4  # Between refreshes of the factor, which then cost about a tenth.
# Each pair is for a CPU and for an accelerator.
_POOL = BLOCK, 2 * BLOCK
_RUN = 16, 64  # Turns whose proposals are made together. XLA would else repeat that for each slot.
_LEAST_TURNS = 64, 128  # Between refreshes.
_USUAL_TURNS = 1.03  # For each change. In a wide pool it is rare that no proposal is accepted.
_UNROLLED = 4
_INDEFINITE = 1e-3  # A residual below minus this share of the bound, and rounding, is a fault.
_ROUNDINGS = 64
_MOST_PLAIN = 4096  # Elements. Plain code does not vectorise the update of a factor in place.
_CHEAP_SLOTS = 48  # Up to this many, a batch of built-in walks takes under a tenth of a second.


class Move(NamedTuple):
    """What a ``Rule`` decides in one turn: the point in ``slot`` may die, and one be born there."""

    clock: Array
    birth: Array
    death: Array
    slot: Array
    upcoming: Array  # The slot to be redrawn next, if the rule ``redraws``.


class Rule(Module):
    """When points come and go, and when the walk ends. Its clock runs from 0 to ``end``."""

    end: Array
    slots: int = static()
    redraws: ClassVar[bool] = False  # Whether proposals are judged without one slot's point.

    @abc.abstractmethod
    def move(
        self, clock: Array, slot: Array, mask: Array, first: Array, spare: Array, pace: Any
    ) -> Move:
        """``spare`` has two uniforms for each of n proposals. ``first`` is the first kept, or n.

        ``pace`` is the mass of this turn's envelope, as a share of the target's own.
        """


class _State(NamedTuple):
    factor: Factor
    slot: Array  # The last ``Move.upcoming``.
    clock: Array
    debt: Array  # Proposals tried, less those earned.
    excess: Array  # The blur of the points added, less what each is allowed.
    status: Array


class Walk(Draw):
    """Draws a set of at most ``size`` points."""

    copies = 16  # The proposals of a whole run are made together.
    target: Target
    heavy: HeavyRows | None
    rule: Rule
    size: int = static()
    pool: int = static()  # Proposals in a turn.
    turns: int = static()  # In a run.
    runs: int = static()  # In a step.
    steps: int | None = static()  # Those that are usually enough.

    @staticmethod
    def of(target: Target, rule: Rule, size: int, changes: int | None = None) -> "Walk":
        """``changes`` is the number of moves that the walk makes, if that is known."""
        in_step = max(_TURNS_PER_SLOT * rule.slots, step_size(*_LEAST_TURNS))
        turns, steps = step_size(*_RUN), None
        runs = in_step // turns
        if changes and policy().is_wide:  # No step ends early there, so they are cut to fit.
            steps = math.ceil(_USUAL_TURNS * changes / (runs * turns))
            in_step = math.ceil(_USUAL_TURNS * changes / steps)
            runs = max(in_step // turns, 1)
            turns = _UNROLLED * math.ceil(in_step / (runs * _UNROLLED))
        target = replace(target, status=eagerly(jnp.maximum, target.status, target.thinning_status))
        return Walk(
            *split_off(target, rule.slots), rule, size, step_size(*_POOL), turns, runs, steps
        )

    def elements(self) -> int:
        slots = self.rule.slots
        dim, weighed = (
            self.target.kernel.dim,
            0 if self.heavy is None else len(self.heavy.self_similarity),
        )
        return (slots + self.pool) * (slots + self.pool * dim) + 2 * slots * weighed

    def updates(self) -> int:
        return self.runs * self.turns

    def usual_steps(self) -> int | None:
        return self.steps

    def suits_plain_code(self) -> bool:
        return self.elements() <= _MOST_PLAIN

    def compiles_alone(self) -> bool:
        return self.rule.slots > _CHEAP_SLOTS or bool(traced_functions(self))

    def skips_optimisation(self) -> bool:
        return self.target.is_discrete and self.suits_plain_code() and not self.compiles_alone()

    def start(self, seed: Array) -> _State:
        factor = Factor.empty(self.target.similarity, self.rule.slots, self.target.kernel.dim)
        zero, clock = jnp.int32(0), jnp.zeros_like(self.rule.end)
        return _State(factor, zero, clock, zero, jnp.zeros((), float_type()), self.target.status)

    def step(self, seed: Array, number: Array, state: _State) -> _State:
        def run(carry: tuple[Array, _State]) -> tuple[Array, _State]:
            return carry[0] + 1, self._run(seed, number * self.runs + carry[0], carry[1])

        def is_going(carry: tuple[Array, _State]) -> Array:
            return (carry[0] < self.runs) & self._is_running(carry[1])

        state = state._replace(factor=state.factor.refreshed(self.target.similarity))
        return repeat_while(is_going, run, (jnp.int32(0), state), self.runs, self.runs)[1]

    def is_done(self, state: _State) -> Array:
        return state.clock >= self.rule.end

    def status(self, state: _State) -> Array:
        return state.status

    def share_done(self, state: _State) -> Array:
        return state.clock.astype(float_type()) / self.rule.end.astype(float_type())

    def result(self, seed: Array, state: _State) -> tuple[PointSet, Array]:
        """The points in random order, with the padding last."""
        points, mask = state.factor.embedded.points, state.factor.mask
        tickets = streams.words(seed, -1, mask.shape) >> 1
        order = jnp.argsort(jnp.where(mask, tickets, np.uint32(2**31)))[: self.size]
        sets = PointSet(jnp.where(mask[order, None], points[order], 0), mask[order])
        return sets, worst((mask.sum() > self.size, Status.OVERFLOW))

    def _is_running(self, state: _State) -> Array:
        return (state.clock < self.rule.end) & (state.status == OK)

    def _run(self, seed: Array, number: Array, state: _State) -> _State:
        """The run of turns that has this ``number``."""
        bits = streams.words(seed, number, (3 + self.target.proposer.words, self.turns * self.pool))
        found = self.target.candidates(bits[3:])
        status = jnp.where(self._is_running(state), found.status, state.status)
        pools = jax.tree.map(
            lambda a: a.reshape(self.turns, self.pool, *a.shape[1:]),
            (found._replace(status=None), *streams.to_uniform(bits[:3])),
        )
        state = state._replace(status=status)
        return lax.scan(self._turn, state, pools, unroll=unrolling(_UNROLLED))[0]

    def _turn(
        self, state: _State, pool: tuple[Candidates, Array, Array, Array]
    ) -> tuple[_State, None]:
        target, factor, running = self.target, state.factor, self._is_running(state)
        found, level, *spare = pool
        without = state.slot if self.rule.redraws else None
        v = factor.explain(target.similarity, found.embedded)
        trial = factor.tried(found.embedded, found.self_similarity, v, without)
        is_free = found.weight > 0
        if target.is_discrete:
            is_free &= ~factor.holds(found.embedded.points, without)
        residuals = jnp.where(is_free, trial.residual, 0)
        first, point, pace = self._chosen(
            state, trial, found.weight * residuals, level, spare[1][2]
        )
        move = self.rule.move(state.clock, state.slot, factor.mask, first, jnp.stack(spare), pace)
        birth, death = move.birth & running, move.death & running
        changed, magnified = factor.replaced(move.slot, point, death, birth)

        earned = jnp.where(birth | death, jnp.int32(_PATIENCE), 0)
        debt = jnp.maximum(state.debt + self.pool - earned, 0)
        excess = jnp.where(
            birth, rounding_share(magnified, point.residual, target.bound) - MOST_BLUR, 0
        )
        excess = jnp.maximum(state.excess + excess, 0)
        status = worst(
            (birth & ~death & factor.mask[move.slot], Status.OVERFLOW),
            (debt > _CREDIT * _PATIENCE, Status.COLLAPSED),
            (excess > _SPARE_BLUR, Status.LOST_IN_ROUNDING),
            (jnp.isnan(residuals), Status.LOST_IN_ROUNDING),
            (self._is_indefinite(factor, residuals), Status.INDEFINITE),
        )
        clock = jnp.where(running, move.clock, state.clock)
        status = jnp.where(running, status, state.status)
        return _State(changed, move.upcoming, clock, debt, excess, status), None

    def _chosen(
        self, state: _State, trial: Trial, odds: Array, level: Array, uniform: Array
    ) -> tuple[Array, Trial, Any]:
        """The first proposal kept, its point, and the ``pace`` of ``Rule.move``."""
        bound, heavy = self.target.bound, self.heavy
        if heavy is None:
            first = self._first(level * bound < odds)
            return first, trial.pick(first), 1
        # The envelope is the heavy rows' exact mass, and then the bound on all the others'.
        without = state.slot if self.rule.redraws else None
        offer = heavy.offer(state.factor, self.target.similarity, without, uniform)
        envelope = offer.mass + heavy.rest * bound
        level = level * envelope - offer.mass
        first = self._first((level < 0) | (level < heavy.rest * odds))
        pick = functools.partial(jnp.where, level[first] < 0)
        return first, jax.tree.map(pick, offer.point, trial.pick(first)), envelope / bound

    def _first(self, is_kept: Array) -> Array:
        """The first proposal of the pool that ``is_kept``, or the size of the pool."""
        return jnp.where(is_kept, jnp.arange(self.pool, dtype=jnp.int32), self.pool).min()

    def _is_indefinite(self, factor: Factor, residuals: Array) -> Array:
        """Whether a residual is more negative than rounding can make it."""
        if is_trusted(self.target.similarity):
            return jnp.bool_(False)
        rounding = _ROUNDINGS * epsilon() * self.target.bound * (factor.root**2).sum()
        return residuals < -self.target.bound * (_INDEFINITE + rounding)
