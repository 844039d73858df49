"""All n roots of a ``Recurrence`` at once, by bisection and then Newton's method.

Each root has a bracket of its own, and one pass through the recurrence halves them all. So the
work vectorises over roots and over draws, takes O(n) memory, and calls no eigensolver.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.ensembles.base import least_positive
from contdpp_jax.ensembles.recurrences import Pair, Recurrence
from contdpp_jax.execution.policy import step_size
from contdpp_jax.numerics.roots import bisect
from contdpp_jax.plumbing.checks import epsilon
from contdpp_jax.plumbing.loops import unrolling


class Brackets(NamedTuple):
    """Root i, counted from the lowest, lies between ``low[i]`` and ``high[i]``."""

    low: Array
    high: Array

    @staticmethod
    def of(recurrence: Recurrence) -> "Brackets":
        """From one pass on a grid that all roots share, which saves log₂ n bisections."""
        n = len(recurrence.coefficients)
        low, high = recurrence.bounds()
        # The grid is finest at its ends, where the roots of most ensembles crowd.
        shares = np.sin(np.linspace(0, np.pi / 2, n + 2)) ** 2
        grid = low + (high - low) * shares.astype(low.dtype)
        counts = lax.cummax(count_below(recurrence, grid[1:-1]))
        cells = bisect(jnp.append(counts, n), jnp.arange(n, dtype=jnp.int32), "right")
        return Brackets(grid[cells], grid[cells + 1])

    def halved(self, recurrence: Recurrence) -> "Brackets":
        """After one bisection of each bracket."""
        middle = self._middle(recurrence)
        is_below = count_below(recurrence, middle) > jnp.arange(len(middle), dtype=jnp.int32)
        return Brackets(
            jnp.where(is_below, self.low, middle), jnp.where(is_below, middle, self.high)
        )

    def are_narrow(self, recurrence: Recurrence) -> Array:
        """Whether each bracket is small beside the gap to its neighbours, or is within rounding.

        Newton's method is then sure to converge. A bracket that is NaN counts as narrow.
        """
        low, high = self
        gaps = low[1:] - high[:-1]
        span = recurrence.bounds()[1][None]
        below = jnp.concatenate([low[:1] if recurrence.is_positive else span, gaps])
        above = jnp.concatenate([gaps, span])
        size = jnp.maximum(jnp.abs(low), jnp.abs(high))
        floor = least_positive() if recurrence.is_positive else epsilon() * span / len(low)
        wanted = jnp.maximum(jnp.minimum(below, above) / 1024, 4 * epsilon() * size + floor)
        return ~jnp.any(high - low > wanted)

    def roots(self, recurrence: Recurrence) -> Array:
        """The roots in narrow brackets, in increasing order."""
        x = (self.low + self.high) / 2

        def polish(_: Any, x: Array) -> Array:
            scale = _scale(recurrence, x)
            value, slope = _polynomial(recurrence, x, [(None, scale)])
            return jnp.clip(x - scale * _ratio(value, slope), self.low, self.high)

        return lax.fori_loop(0, 2 if x.dtype == jnp.float64 else 1, polish, x)

    def _middle(self, recurrence: Recurrence) -> Array:
        """A positive root may be tiny, so there it is the logarithm that is bisected."""
        low, high = self
        middle = (low + high) / 2
        if not recurrence.is_positive:
            return middle
        plunge = high * jnp.minimum(0.25, jnp.sqrt(high / recurrence.bounds()[1]))
        geometric = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), plunge)
        return jnp.where(high > 2 * low, jnp.maximum(geometric, least_positive() / 2), middle)


def count_below(recurrence: Recurrence, x: Array) -> Array:
    """The number of roots below each of ``x``."""
    prepared = recurrence.prepare(x)

    def ratio(pair: Pair) -> Array:
        """V / u, which cannot overflow as the pair would. A u of zero counts as positive."""
        u, v = pair
        return v / jnp.where(u == 0, epsilon() ** 2 * jnp.abs(v) + least_positive(), u)

    def step(carry: Pair, row: Array) -> tuple[Pair, None]:
        v, count = carry
        pair = recurrence.advance(prepared, (jnp.ones_like(v), v), row)
        return (ratio(pair), count + (pair[0] < 0).astype(jnp.int32)), None

    start = ratio(recurrence.start(prepared)), jnp.zeros(x.shape, jnp.int32)
    rows = recurrence.coefficients
    v, count = lax.scan(step, start, rows[:-1], unroll=step_size(4, unrolling(8)))[0]
    last = recurrence.finish(prepared, (jnp.ones_like(v), v), rows[-1])
    return count + (last < 0).astype(jnp.int32)


def slopes_of_roots(recurrence: Recurrence, roots: Array, changes: list[Array]) -> list[Array]:
    """The derivatives of ``roots`` along each of several ``changes`` of the coefficients.

    A root of p moves by -dp / p', by the implicit function theorem.
    """
    scale = _scale(recurrence, roots)
    directions = [(None, scale), *((change, None) for change in changes)]
    _, slope, *others = _polynomial(recurrence, roots, directions)
    return [-scale * _ratio(other, slope) for other in others]


def _scale(recurrence: Recurrence, x: Array) -> Array:
    """The unit in which x is varied, so that a derivative at a tiny root does not overflow."""
    return x if recurrence.is_positive else jnp.ones_like(x)


def _ratio(value: Array, slope: Array) -> Array:
    """The slope vanishes only where several roots coincide within rounding, or underflow."""
    return jnp.where(slope == 0, 0, value / slope)


def _polynomial(recurrence: Recurrence, x: Array, directions: list[tuple]) -> list[Array]:
    """The polynomial at ``x`` and its derivatives, all times one factor for each x.

    A direction is a change of the coefficients and a change of x. None stands for no change.
    """
    rows = recurrence.coefficients
    row_changes = [jnp.zeros_like(rows) if d is None else d for d, _ in directions]
    prepared = recurrence.prepare(x)
    x_changes = [
        jax.jvp(recurrence.prepare, (x,), (jnp.zeros_like(x) if d is None else d,))[1]
        for _, d in directions
    ]

    def with_derivatives(function: Callable, pairs: list[Pair], row: list[Array]) -> list[Any]:
        """Each list holds a value, and then its derivative in each direction."""
        point = prepared, pairs[0], row[0]
        changes = zip(x_changes, pairs[1:], row[1:], strict=True)
        return [function(*point), *(jax.jvp(function, point, change)[1] for change in changes)]

    def step(pairs: list[Pair], row: list[Array]) -> tuple[list[Pair], None]:
        # The pairs grow or shrink geometrically, so all are divided by their common size.
        size = sum(jnp.abs(part) for pair in pairs[:2] for part in pair)
        factor = 1 / (size + least_positive())
        pairs = jax.tree.map(lambda part: part * factor, pairs)
        return with_derivatives(recurrence.advance, pairs, row), None

    start = [recurrence.start(prepared)]
    start += [jax.jvp(recurrence.start, (prepared,), (change,))[1] for change in x_changes]
    tables = [rows, *row_changes]
    pairs = lax.scan(step, start, [table[:-1] for table in tables], unroll=unrolling(2))[0]
    return with_derivatives(recurrence.finish, pairs, [table[-1] for table in tables])
