"""Majorants for ``Mixtures``: functions above Σφ², from which phase 2 proposes points.

The sum is over the eigenfunctions φ that one draw has chosen. A majorant's integral is its *mass*,
and the number of proposals that the draw needs is proportional to it.
"""

import abc
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.qualities.densities import AxisDensity
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.arrays import fold_last, is_log_of_nonzero
from contdpp_jax.numerics.linalg import norm_bound
from contdpp_jax.plumbing.module import Module, replace, static
from contdpp_jax.spectra.eigenfunctions.bases.base import Basis, Proposals
from contdpp_jax.spectra.eigenfunctions.bases.tensor import TensorBasis
from contdpp_jax.spectra.eigenfunctions.steps import Steps
from contdpp_jax.spectra.solvers.dual import Dual

# Majorants are raised by this factor, to cover rounding in the weakest eigenfunction that is kept.
_SLACK = 1.05


class Majorant(Module):
    """A rule that gives each draw its majorant."""

    is_tight: ClassVar[bool] = False  # Whether its mass is always a modest multiple of the size.

    @abc.abstractmethod
    def over(self, basis: Any, index: Array, active: Array, mixing: Array) -> tuple[Array, Any]:
        """Return the mass of one draw's majorant, and a state for ``propose``.

        ``index`` holds the ``(size,)`` chosen labels, and ``active`` is false for padding.
        ``mixing`` holds their ``(D, size)`` columns of the mixing matrix, with zeros for padding.
        """

    @abc.abstractmethod
    def propose(self, basis: Any, state: Any, seed: Array, counter: Array, count: int) -> Proposals:
        """Draw ``count`` points from the majorant, and evaluate the basis there."""

    @abc.abstractmethod
    def recombined(self, basis: Basis, mixing: Array, change: Dual, logs: Array) -> Self:
        """The rule for the functions mixingᵀ B that ``Eigenfunctions.recombined`` makes."""


class CellMajorant(Majorant):
    """A majorant for mixtures of a ``TensorBasis``.

    By Cauchy-Schwarz, Σφ² ≤ Σ w_j B_j² for suitable weights w. The basis already has a step
    function above each B_j².
    """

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
        self, basis: TensorBasis, state: Any, seed: Array, counter: Array, count: int
    ) -> Proposals:
        weights, shares = state
        return basis.propose(weights, shares, seed, counter, count)

    def recombined(self, basis: Basis, mixing: Array, change: Dual, logs: Array) -> Self:
        return self


class QualityMajorant(Majorant):
    """A multiple of the normalised q². It needs Σ φ_n² / exp(log_heights_n) ≤ q².

    That holds with heights c / λ_n if L~(u, u) ≤ c q²(u). A draw's multiple is the largest height
    among its functions. This majorant is always available, and is tight where the eigenvalues are
    nearly equal, as they are in high dimension.
    """

    density: AxisDensity
    log_heights: Array
    dim: int = static()

    def over(self, basis: Basis, index: Array, active: Array, mixing: Array) -> tuple[Array, Any]:
        mass = _SLACK * jnp.exp(jnp.where(active, self.log_heights[index], -jnp.inf).max())
        return mass, mass

    def propose(
        self, basis: Basis, state: Any, seed: Array, counter: Array, count: int
    ) -> Proposals:
        return _proposals(self, self.density.uniforms, self.dim, basis, state, seed, counter, count)

    def draw(self, bits: Array, mass: Array) -> tuple[Array, Array]:
        """Return ``(n, d)`` points and the majorant's ``(n,)`` log heights there.

        ``bits`` holds ``(layers, n, d + 1)`` random words, with a layer for each uniform that the
        density needs for one coordinate.
        """
        u = self.density.from_uniforms(streams.to_uniform(bits[..., 1:]))
        return u, jnp.log(mass) + 2 * fold_last(jnp.add, self.density.log_root(u))

    def recombined(self, basis: Basis, mixing: Array, change: Dual, logs: Array) -> Self:
        # The new kernel is at most the old one, so the old constant c still bounds its diagonal.
        is_nonzero = is_log_of_nonzero(logs)
        ceilings = jnp.where(is_nonzero, self.log_heights[: len(logs)] + logs, -jnp.inf)
        return replace(self, log_heights=ceilings.max() - change.log_values)


class StepMajorant(Majorant):
    """For each draw, the tighter of step functions and a multiple of q²."""

    steps: Steps
    plain: QualityMajorant

    def over(self, basis: Basis, index: Array, active: Array, mixing: Array) -> tuple[Array, Any]:
        mass, state = self.steps.over(index, active)
        plain_mass = self.plain.over(basis, index, active, mixing)[0]
        return jnp.fmin(mass, plain_mass), (state, plain_mass, mass < plain_mass)

    def propose(
        self, basis: Basis, state: Any, seed: Array, counter: Array, count: int
    ) -> Proposals:
        return _proposals(self, 2, self.plain.dim, basis, state, seed, counter, count)

    def draw(self, bits: Array, state: Any) -> tuple[Array, Array]:
        """Return points and log heights from the tighter majorant, given two layers of words."""
        steps_state, plain_mass, uses_steps = state
        both = self.steps.draw(bits, steps_state), self.plain.draw(bits, plain_mass)
        return jax.tree.map(lambda a, b: jnp.where(uses_steps, a, b), *both)

    def recombined(self, basis: Basis, mixing: Array, change: Dual, logs: Array) -> Self:
        steps = self.steps.mixed(basis, mixing, change.mixing)
        return replace(self, steps=steps, plain=self.plain.recombined(basis, mixing, change, logs))


def _proposals(
    majorant: QualityMajorant | StepMajorant,
    layers: int,
    dim: int,
    basis: Basis,
    state: Any,
    seed: Array,
    counter: Array,
    count: int,
) -> Proposals:
    """Draw from ``majorant``, and put its height on the scale of the basis's values."""
    bits = streams.words(seed, counter, (count * (layers * (dim + 1) + 1),))
    u, log_height = majorant.draw(bits[count:].reshape(layers, count, dim + 1), state)
    values, log_scale = basis.evaluate(u)
    height = jnp.exp(log_height - 2 * log_scale)
    return Proposals(u, values, height, streams.to_uniform(bits[:count]))
