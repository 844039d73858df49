"""Drawing a β-ensemble as the eigenvalues of a banded matrix with independent entries.

The entries are functions of Gamma or Beta variables, whose shapes depend on the parameters. A
draw's derivative passes through those variables, by implicit reparametrisation (Figurnov, Mohamed
and Mnih, 2018), and then through the eigenvalues.
"""

import abc
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import digamma

from contdpp_jax.ensembles.base import Ensemble, least_positive
from contdpp_jax.ensembles.recurrences import Recurrence
from contdpp_jax.ensembles.roots import Brackets, slopes_of_roots
from contdpp_jax.execution.draws import run_draws
from contdpp_jax.execution.lane import Draw
from contdpp_jax.execution.mapping import over_batch
from contdpp_jax.execution.policy import Options, step_size
from contdpp_jax.execution.status import Status, worst
from contdpp_jax.numerics import streams
from contdpp_jax.plumbing.checks import epsilon, is_traced
from contdpp_jax.plumbing.transforms import compiled, detached, first_order, tangent_only


class Banded(Ensemble):
    """An ensemble on a line or a circle that has a banded matrix model."""

    @abc.abstractmethod
    def _shapes(self) -> Array:
        """``(m,)`` shapes of Gamma variables, or ``(2, m)`` pairs of shapes of Beta variables."""

    @abc.abstractmethod
    def _recurrence(self, variables: Array, uniforms: Array) -> Recurrence:
        """The matrix. For each Beta variable c, ``variables`` holds both c and 1 - c.

        The n ``uniforms`` are for entries whose law does not depend on the parameters.
        """

    def _draw(self, key: Array, count: int, options: Options) -> Array:
        points, seeds = run_draws(_Eigenvalues(self), key, count, options)
        return _with_derivative(self, points, seeds) if is_traced(self) else points

    def _draw_with_scores(self, key: Array, count: int) -> tuple[Array, Array]:
        points, seeds = run_draws(_Eigenvalues(self), key, count, Options())
        return points, tangent_only(_scores, self, seeds)


class _Noise(NamedTuple):
    """The random variables of one draw."""

    log_gammas: Array
    uniforms: Array

    @staticmethod
    def of(ensemble: Banded, seed: Array) -> "_Noise":
        shapes = detached(ensemble)._shapes()
        log_gammas = streams.log_gammas(streams.words(seed, 0, (2,)), shapes)
        return _Noise(log_gammas, streams.uniforms(seed, 1, (ensemble.n,)))

    def log_variables(self) -> Array:
        """A pair of Gamma variables, divided by their sum, is a Beta variable and 1 less it."""
        logs = self.log_gammas
        return logs if logs.ndim == 1 else -jax.nn.softplus(logs[::-1] - logs)

    def recurrence(self, ensemble: Banded) -> Recurrence:
        variables = jnp.exp(jnp.maximum(self.log_variables(), math.log(least_positive())))
        return ensemble._recurrence(variables, self.uniforms)


class _State(NamedTuple):
    recurrence: Recurrence
    brackets: Brackets


class _Eigenvalues(Draw):
    """One draw. Its result is the points, and its seed, from which a gradient makes it again."""

    ensemble: Banded

    @property
    def _bisections(self) -> int:
        """In a step. A draw needs about twenty."""
        return step_size(2, 8)

    def elements(self) -> int:
        return 8 * self.ensemble.n

    def updates(self) -> int:
        return self.ensemble.n * self._bisections

    def start(self, seed: Array) -> _State:
        recurrence = _Noise.of(self.ensemble, seed).recurrence(self.ensemble)
        return _State(recurrence, Brackets.of(recurrence))

    def step(self, seed: Array, number: Array, state: _State) -> _State:
        def bisect(_: Any, brackets: Brackets) -> Brackets:
            return brackets.halved(state.recurrence)

        return state._replace(brackets=lax.fori_loop(0, self._bisections, bisect, state.brackets))

    def is_done(self, state: _State) -> Array:
        return state.brackets.are_narrow(state.recurrence)

    def result(self, seed: Array, state: _State) -> tuple[tuple[Array, Array], Array]:
        roots = state.brackets.roots(state.recurrence)
        is_invalid = ~jnp.isfinite(roots).all() | jnp.isnan(jnp.stack(self.ensemble._arguments()))
        order = jnp.argsort(streams.words(seed, 2, roots.shape), dtype=jnp.int32)
        points = _distinct_and_inside(roots, self.ensemble.support)[order, None]
        signed_seed = lax.bitcast_convert_type(seed, jnp.int32)
        return (points, signed_seed), worst((is_invalid, Status.NAN_DRAW))


def _distinct_and_inside(roots: Array, support: tuple[float, float]) -> Array:
    """Increasing ``roots``, moved by the few rounding errors that give them a positive density.

    Two close roots may round to the same number, and one near an end may round onto it. The work
    is on ranks, which number the floating-point values in order.
    """
    integer = np.dtype(f"int{8 * roots.dtype.itemsize}")
    sign_bit = np.iinfo(integer).min

    def mirrored(bits: Array) -> Array:
        """Ranks from bits, or bits from ranks. They differ only for negative numbers."""
        return jnp.where(bits < 0, sign_bit - bits, bits)

    low, high = support
    top = np.nextafter(roots.dtype.type(high), roots.dtype.type(0))
    places = jnp.arange(len(roots), dtype=integer)
    roots = jnp.maximum(roots, low + least_positive())
    ranks = mirrored(lax.bitcast_convert_type(roots, integer))
    ranks = jnp.minimum(lax.cummax(ranks - places), top.view(integer) - places[-1]) + places
    return lax.bitcast_convert_type(mirrored(ranks), roots.dtype)


@compiled()
def _scores(ensemble: Banded, seeds: Array) -> Array:
    """The log density of a Gamma or Beta variable is linear in its shapes, up to a constant.

    This is the score of the matrix, and not of its eigenvalues. That of the eigenvalues would be
    biased where they come within rounding of each other, or of an end of the support.
    """
    logs = jax.vmap(lambda seed: _Noise.of(ensemble, seed).log_variables())(_unsigned(seeds))
    centred = (logs - logs.mean(0, keepdims=True)).reshape(len(logs), -1)
    return centred @ ensemble._shapes().ravel()


def _unsigned(seeds: Array) -> Array:
    return lax.bitcast_convert_type(seeds, jnp.uint32)


@jax.custom_jvp
def _with_derivative(ensemble: Banded, points: Array, seeds: Array) -> Array:
    """``points``, with the derivative in the ensemble's parameters that holds ``seeds`` fixed."""
    return points


@functools.partial(_with_derivative.defjvp, symbolic_zeros=True)
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """There are at most three parameters, so forward mode finds the whole Jacobian cheaply."""
    ensemble, points, seeds = primals
    changes = jax.tree.leaves(tangents[0])
    moving = tuple(i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero))
    jacobian = _jacobian(first_order(ensemble), points, seeds, moving=moving)
    terms = (jacobian[..., column, None] * changes[i] for column, i in enumerate(moving))
    return points, sum(terms, jnp.zeros_like(points))


@compiled("moving")
def _jacobian(ensemble: Banded, points: Array, seeds: Array, moving: tuple[int, ...]) -> Array:
    """``(count, n, len(moving))`` derivatives of the points in the leaves with those indices."""
    shapes = ensemble._shapes()
    shape_slopes = jax.tree.leaves(jax.jacfwd(type(ensemble)._shapes)(ensemble))

    def of_one_draw(x: Array, seed: Array) -> Array:
        noise = _Noise.of(ensemble, seed)
        slopes = _log_gamma_slopes(shapes, noise.log_gammas)

        def coefficients(log_gammas: Array) -> Array:
            return noise._replace(log_gammas=log_gammas).recurrence(ensemble).coefficients

        changes = [
            jax.jvp(coefficients, (noise.log_gammas,), (slopes * shape_slopes[i],))[1]
            for i in moving
        ]
        return jnp.stack(slopes_of_roots(noise.recurrence(ensemble), x[:, 0], changes), -1)

    return over_batch(of_one_draw, 2, points, _unsigned(seeds))


def _log_gamma_slopes(shapes: Array, logs: Array) -> Array:
    """The derivative of log g in its shape, for Gamma variables g at a fixed quantile."""
    # A tiny g underflows. There its distribution function is g^shape / Γ(shape + 1).
    is_tiny = logs < math.log(epsilon())
    for_tiny = (digamma(shapes + 1) - logs) / shapes
    # For a large shape, JAX's series would be long. Wilson and Hilferty's approximation holds
    # there: (g / shape)^(1/3) is normal, with mean 1 - 1/(9 shape) and variance 1/(9 shape).
    is_large = shapes > 1e4
    root = jnp.exp((logs - jnp.log(shapes)) / 3)
    for_large = (1 + 1.5 * (1 + 1 / (9 * shapes) - root) / root) / shapes
    is_usual = ~is_tiny & ~is_large
    g = jnp.where(is_usual, jnp.exp(logs), 1)
    usual = lax.random_gamma_grad(jnp.where(is_usual, shapes, 1), g) / g
    return jnp.where(is_tiny, for_tiny, jnp.where(is_large, for_large, usual))
