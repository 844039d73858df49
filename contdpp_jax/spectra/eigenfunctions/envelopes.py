"""Densities above Σφ² for any chosen mixtures φ of a basis, from which points are proposed."""

import abc
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.qualities.densities import AxisDensity
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.linalg import fold_last, is_log_of_nonzero, norm_bound
from contdpp_jax.numerics.module import Module, replace, static
from contdpp_jax.spectra.eigenfunctions.bases.base import Basis, Proposals
from contdpp_jax.spectra.eigenfunctions.bases.tensor import TensorBasis
from contdpp_jax.spectra.eigenfunctions.steps import Steps
from contdpp_jax.spectra.solvers.dual import Dual

_SLACK = 1.05  # Covers the rounding in the weakest eigenfunction that a spectrum keeps.


class Envelope(Module):
    """A rule that gives each draw its envelope."""

    is_tight: ClassVar[bool] = False  # Whether its mass is always a modest multiple of the size.

    @abc.abstractmethod
    def over(self, basis: Any, index: Array, active: Array, mixing: Array) -> tuple[Array, Any]:
        """Its mass, and a state for ``propose``. ``mixing`` is the columns at ``index``."""

    @abc.abstractmethod
    def propose(self, basis: Any, state: Any, seed: Array, turn: Array, count: int) -> Proposals:
        """``count`` points, with the values of the basis there."""

    @abc.abstractmethod
    def recombined(self, basis: Basis, mixing: Array, change: Dual, logs: Array) -> Self:
        """For ``Eigenfunctions.recombined``, whose new functions are ``mixing`` of the basis."""


class CellEnvelope(Envelope):
    """For a ``TensorBasis``: Σ w_j B_j² by Cauchy-Schwarz, with the cells above each B_j²."""

    is_tight = True

    def over(
        self, basis: TensorBasis, index: Array, active: Array, mixing: Array
    ) -> tuple[Array, Any]:
        weights = jnp.linalg.norm(mixing, axis=1)
        scaled = mixing / jnp.sqrt(jnp.where(weights == 0, 1, weights))[:, None]
        weights *= _SLACK * norm_bound(scaled.T @ scaled)
        shares = weights * basis.masses()
        return shares.sum(), (weights, shares)

    def propose(
        self, basis: TensorBasis, state: Any, seed: Array, turn: Array, count: int
    ) -> Proposals:
        return basis.propose(state[0], state[1], seed, turn, count)

    def recombined(self, basis: Basis, mixing: Array, change: Dual, logs: Array) -> Self:
        return self


class QualityEnvelope(Envelope):
    """A multiple of the normalised q². It needs Σ φ_n² / exp(log_heights_n) ≤ q².

    That holds with heights c / λ_n if L~(u, u) ≤ c q²(u). It is always at hand, and is tight
    where the eigenvalues are level, as they are in high dimension.
    """

    density: AxisDensity
    log_heights: Array
    dim: int = static()

    def over(self, basis: Basis, index: Array, active: Array, mixing: Array) -> tuple[Array, Any]:
        mass = _SLACK * jnp.exp(jnp.where(active, self.log_heights[index], -jnp.inf).max())
        return mass, mass

    def propose(self, basis: Basis, state: Any, seed: Array, turn: Array, count: int) -> Proposals:
        return _proposals(self, self.density.uniforms, self.dim, basis, state, seed, turn, count)

    def draw(self, bits: Array, mass: Array) -> tuple[Array, Array]:
        """Points, and the log height there, from ``(layers, n, d + 1)`` random words."""
        u = self.density.from_uniforms(streams.to_uniform(bits[..., 1:]))
        return u, jnp.log(mass) + 2 * fold_last(jnp.add, self.density.log_root(u))

    def recombined(self, basis: Basis, mixing: Array, change: Dual, logs: Array) -> Self:
        ceilings = jnp.where(
            is_log_of_nonzero(logs), self.log_heights[: len(logs)] + logs, -jnp.inf
        )
        return replace(self, log_heights=ceilings.max() - change.log_values)


class StepEnvelope(Envelope):
    """For each draw, the tighter of step functions and a multiple of q²."""

    steps: Steps
    plain: QualityEnvelope

    def over(self, basis: Basis, index: Array, active: Array, mixing: Array) -> tuple[Array, Any]:
        mass, state = self.steps.over(index, active)
        plain = self.plain.over(basis, index, active, mixing)[0]
        return jnp.fmin(mass, plain), (state, plain, mass < plain)

    def propose(self, basis: Basis, state: Any, seed: Array, turn: Array, count: int) -> Proposals:
        return _proposals(self, 2, self.plain.dim, basis, state, seed, turn, count)

    def draw(self, bits: Array, state: Any) -> tuple[Array, Array]:
        """As ``QualityEnvelope.draw``, from two layers of words."""
        for_steps, mass, tighter = state
        both = self.steps.draw(bits, for_steps), self.plain.draw(bits, mass)
        return jax.tree.map(lambda a, b: jnp.where(tighter, a, b), *both)

    def recombined(self, basis: Basis, mixing: Array, change: Dual, logs: Array) -> Self:
        steps = self.steps.mixed(basis, mixing, change.mixing)
        return replace(self, steps=steps, plain=self.plain.recombined(basis, mixing, change, logs))


def _proposals(
    envelope: QualityEnvelope | StepEnvelope,
    layers: int,
    dim: int,
    basis: Basis,
    state: Any,
    seed: Array,
    turn: Array,
    count: int,
) -> Proposals:
    """Draw from ``envelope``, and put its height on the scale of the basis's values."""
    bits = streams.words(seed, turn, (count * (layers * (dim + 1) + 1),))
    u, log_height = envelope.draw(bits[count:].reshape(layers, count, dim + 1), state)
    values, log_scale = basis.evaluate(u)
    height = jnp.exp(log_height - 2 * log_scale)
    return Proposals(u, values, height, streams.to_uniform(bits[:count]))
