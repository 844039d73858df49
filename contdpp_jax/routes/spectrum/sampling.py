"""Both phases of a spectrum's draw, described as one lane for the executor.

The lane's ``start`` is phase 1. It chooses the eigenfunctions and gathers them in a ``Span``, which
can evaluate them and propose points. Its steps are phase 2, which ``placing`` does by rejection or
by inverting CDFs. Phase 2 works in the coordinates of the eigenfunctions' frame, and ``result``
maps the points back to the user's.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from contdpp_jax.execution.draws import run_draws
from contdpp_jax.execution.lane import Draw
from contdpp_jax.execution.policy import Options
from contdpp_jax.execution.status import OK, Status, worst
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.routes.spectrum.base import SpectrumRoute
from contdpp_jax.routes.spectrum.placing import Placing, as_result, points_in_pool
from contdpp_jax.spectra.eigenfunctions.base import Eigenfunctions, Span


def draw_sets(
    route: SpectrumRoute, key: Array, count: int, method: str, options: Options
) -> PointSet:
    """Draw ``count`` sets as ``Route.draw`` does, but with no derivative attached."""
    draw = _Inversion(route) if method == "inverse_cdf" else Rejection(route)
    return run_draws(draw, key, count, options)


class _State(NamedTuple):
    span: Span
    placing: Placing


class _SpectrumDraw(Draw):
    """A draw whose start chooses the eigenfunctions. A subclass's steps place the points."""

    route: SpectrumRoute

    @property
    def functions(self) -> Eigenfunctions:
        return self.route.expansion.functions

    def elements(self) -> int:
        pool, width = self.functions.pool(self.route.size)
        return pool * width + self.route.size**2

    def start(self, seed: Array) -> _State:
        labels, number, status = self.route.choose(seed)
        invalid = worst((~jnp.isfinite(self.route.summary.log_normalizer), Status.NAN_DRAW))
        status = jnp.maximum(status, invalid)
        active = (jnp.arange(self.route.size, dtype=jnp.int32) < number) & (status == OK)
        span = self.functions.span(labels, active)
        return _State(span, Placing.of(span, len(self.functions.frame.loc), status))

    def is_done(self, state: _State) -> Array:
        return state.placing.left == 0

    def status(self, state: _State) -> Array:
        return state.placing.status

    def result(self, seed: Array, state: _State) -> tuple[PointSet, Array]:
        return as_result(self.functions.frame.place(state.placing.points), state.span.active)

    def _inverted(self, seed: Array, state: _State) -> _State:
        """Return the state with all its points placed by inverting CDFs."""
        placing = state.placing.after_inversion(seed, state.span, self.functions)
        return state._replace(placing=placing)


class _Inversion(_SpectrumDraw):
    """A draw of one step, which inverts a CDF for every coordinate of every point."""

    copies = 64

    def updates(self) -> int:
        passes_per_point = 64  # Inverting one point costs about as much as this many pools.
        return passes_per_point * self.route.size

    def usual_steps(self) -> int:
        return 1

    def compiles_alone(self) -> bool:
        return True

    def step(self, seed: Array, number: Array, state: _State) -> _State:
        return self._inverted(seed, state)


class Rejection(_SpectrumDraw):
    """A draw in which each step uses up one pool of proposals.

    A draw whose majorant is so loose that inversion is cheaper places its points by inversion
    instead, as the executor's fallback. That choice depends on the chosen eigenfunctions alone, and
    both methods are exact, so the law is the same.
    """

    def updates(self) -> int:
        points_per_pass = 8  # Placing about this many points costs as much as making their pool.
        return 1 + points_in_pool(self.route.size) // points_per_pass

    def step(self, seed: Array, number: Array, state: _State) -> _State:
        pool = self.functions.pool(self.route.size)[0]
        placing = state.placing.after_pool(seed, number, state.span, self.functions, pool)
        return state._replace(placing=placing)

    def is_done(self, state: _State) -> Array:
        fallback = self.needs_fallback(state)
        return super().is_done(state) | (False if fallback is None else fallback)

    def needs_fallback(self, state: _State) -> Array | None:
        cost = self.functions.inversion_cost()
        if math.isinf(cost):
            return None
        count = state.span.active.sum().astype(state.span.mass.dtype)
        # With m points left, the next takes mass / m proposals on average. So the whole draw takes
        # mass × (1 + 1/2 + ... + 1/count), which this approximates.
        proposals = state.span.mass * (jnp.log1p(count) + 0.5)
        return (proposals > count * cost) & (state.placing.left > 0)

    def fallback(self, seed: Array, state: _State) -> _State:
        return self._inverted(seed, state)
