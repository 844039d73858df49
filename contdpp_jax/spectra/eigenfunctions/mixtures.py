"""Eigenfunctions that are mixtures of a basis. A label is a position in the list."""

import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.frames import Frame
from contdpp_jax.numerics.module import replace
from contdpp_jax.spectra.eigenfunctions.base import Eigenfunctions, Span, pool_size
from contdpp_jax.spectra.eigenfunctions.bases.base import Basis, Proposals, combine
from contdpp_jax.spectra.eigenfunctions.envelopes import Envelope
from contdpp_jax.spectra.eigenfunctions.ties import Coupling
from contdpp_jax.spectra.solvers.dual import Dual

_LEAST_POOL = 32  # A smaller one costs less than the upkeep of a step.
_LARGEST_POOL = 256  # Its products are the cost, and they are fastest from about this size.


class Mixtures(Eigenfunctions):
    """φ = mixingᵀ B. ``envelope`` bounds any of them from above, for rejection."""

    mixing: Array  # (D, rank)
    envelope: Envelope

    @staticmethod
    def of(frame: Frame, basis: Basis, dual: Dual, envelope: Envelope) -> "Mixtures":
        """The eigenfunctions that ``dual`` found."""
        return Mixtures(frame, basis, Coupling(dual.coupling), dual.mixing, envelope)

    def from_basis(self, values: Array) -> Array:
        return self.mixing.T @ values

    def weights(self, scales: Array) -> Array:
        return combine(self.ties.root(scales), self.mixing.T).T

    def labels(self) -> Array:
        return jnp.arange(self.mixing.shape[1], dtype=jnp.int32)

    def span(self, labels: Array, active: Array) -> Span:
        mixing = jnp.where(active[None], self.mixing[:, labels], 0)
        mass, state = self.envelope.over(self.basis, labels, active, mixing)
        return _MixedSpan(active, mass, mixing.T, state)

    def pool(self, size: int) -> tuple[int, int]:
        dim = len(self.frame.loc)  # Envelopes of mixtures loosen about as its square.
        wanted = max(size * (1 + dim**2 / 2), _LEAST_POOL)
        return pool_size(wanted, size, _LARGEST_POOL), size + len(self.mixing)

    def inversion_cost(self) -> float:
        if self.envelope.is_tight:
            return math.inf
        return len(self.frame.loc) * self.basis.draw_cost()

    def prepare(self) -> Any:
        return self.basis.prepare()

    def trusts_sections(self, chances: Array) -> Array:
        return self.basis.trusts_sections(self.mixing, chances)

    def head(self, rank: int) -> Self:
        return replace(self, mixing=self.mixing[:, :rank], ties=self.ties.head(rank))

    def recombined(self, change: Dual, logs: Array) -> Eigenfunctions:
        whole = change._replace(mixing=self.mixing @ change.mixing)
        envelope = self.envelope.recombined(self.basis, whole.mixing, change, logs)
        return Mixtures.of(self.frame, self.basis, whole, envelope)


class _MixedSpan(Span):
    mixing: Array  # (size, D), zero for padding
    state: Any  # What the envelope keeps of this draw.

    def evaluate(self, functions: Mixtures, u: Array) -> Array:
        return self.mixing @ functions.basis.evaluate(u)[0]

    def propose(self, functions: Mixtures, seed: Array, turn: Array, count: int) -> Proposals:
        found = functions.envelope.propose(functions.basis, self.state, seed, turn, count)
        return found._replace(values=self.mixing @ found.values)

    def draw(self, functions: Mixtures, prepared: Any, uniforms: Array, direction: Array) -> Array:
        return functions.basis.draw(uniforms, direction @ self.mixing, prepared)
