"""The basis of random Fourier features, whose integrals have closed forms.

A product of two cosines or sines is a sum of complex waves exp(iωu), at the difference and the sum
of their frequencies. A wave is a product over axes, and its integral against q² is the Fourier
transform of q². So integrals are held as complex ``(2, F, F)`` arrays, one entry for each of the
``frequency_pairs``, until ``real_gram`` converts them.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.qualities.densities import AxisDensity
from contdpp_jax.numerics.roots import find_root
from contdpp_jax.numerics.waves import cos_sin, wave
from contdpp_jax.spectra.eigenfunctions.bases.base import (
    Basis,
    mix_sections,
    rescale,
    stack_sections,
)


class FourierBasis(Basis):
    """The normalised quality times cos(ω_j·u) for each frequency, then times sin(ω_j·u)."""

    density: AxisDensity
    frequencies: Array  # (F, d)

    def evaluate(self, u: Array) -> tuple[Array, Array]:
        angles = self.frequencies @ u.T
        values = jnp.concatenate(cos_sin(angles))
        return values, self.density.log_root(u).sum(1)

    def over_axes(self, factor: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Return the product of ``factor(axis)`` over all axes, and over the axes after each."""
        count, dim = self.frequencies.shape
        start = wave(jnp.zeros((2, count, count), self.frequencies.dtype))
        return lax.scan(lambda p, a: (p * factor(a), p), start, jnp.arange(dim), reverse=True)

    def whole(self, axis: Array | int) -> Array:
        """∫ q² exp(iωu) on one axis, for the ``frequency_pairs`` of its frequencies."""
        return self.density.fourier(frequency_pairs(self.frequencies[:, axis]))

    def prepare(self) -> Array:
        return self.over_axes(self.whole)[1]

    def draw(self, uniforms: Array, coefficients: Array, prepared: Array) -> Array:
        count = len(self.frequencies)
        # Solve for asinh(u), in which even a heavy tail is a short bracket.
        end = jnp.arcsinh(jnp.asarray(self.density.reach, coefficients.dtype))

        def coordinate(c: Array, axis: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            """Draw one coordinate, and absorb the waves' values there into ``c``."""
            omega, later, uniform = axis
            weights = jnp.stack([jnp.outer(c, c.conj()), jnp.outer(c, c)]) * later
            pairs = frequency_pairs(omega)
            total = (weights * self.density.fourier(pairs)).sum().real

            def excess(v: Array) -> tuple[Array, Array]:
                """The uniform less the mass beyond sinh(v), and its derivative in v."""
                t = jnp.clip(jnp.sinh(v), -self.density.reach, self.density.reach)
                beyond = (weights * self.density.fourier(pairs, t)).sum().real
                waves = wave(omega * t)
                here = waves @ (weights[0] @ waves.conj() + weights[1] @ waves)
                density = here.real * jnp.exp(2 * self.density.log_root(t))
                return uniform - beyond / total, density * jnp.cosh(v) / total

            root = find_root(excess, -end, end)
            t = jnp.clip(jnp.sinh(root), -self.density.reach, self.density.reach)
            return rescale(c * wave(omega * t)), t

        start = lax.complex(coefficients[:count], -coefficients[count:])
        return lax.scan(coordinate, start, (self.frequencies.T, prepared, uniforms[:, 0]))[1]

    def draw_cost(self) -> float:
        # Inverting a coordinate costs about this many evaluations of the basis for each frequency.
        evaluations = 40.0
        return evaluations * len(self.frequencies)

    def sections(self, u: Array, weights: Array) -> tuple[Array, Array]:
        def forms(a: int) -> Array:
            """The three integrals of ``stack_sections`` on axis a, at the ``frequency_pairs``."""
            pairs = frequency_pairs(self.frequencies[:, a])
            density = jnp.exp(2 * self.density.log_root(u[a]))
            here = lax.complex(*(part * density for part in cos_sin(pairs * u[a])))
            return jnp.stack([self.whole(a), self.density.fourier(pairs, u[a]), here])

        beyond, at = stack_sections(*jnp.stack([forms(a) for a in range(len(u))], axis=1))
        return mix_sections((jax.vmap(real_gram)(beyond), jax.vmap(real_gram)(at)), weights)


def frequency_pairs(omega: Array) -> Array:
    """Stack ω_j - ω_k and ω_j + ω_k for ``(F,)`` frequencies, as ``(2, F, F)``."""
    return jnp.stack([omega[:, None] - omega[None], omega[:, None] + omega[None]])


def real_gram(integrals: Array) -> Array:
    """Convert integrals of waves at the ``frequency_pairs`` into a ``(2F, 2F)`` Gram matrix.

    Its rows and columns are the cosines, and then the sines.
    """
    minus, plus = integrals
    cos_sin = (plus - minus).imag
    return jnp.block([[(minus + plus).real, cos_sin], [cos_sin.T, (minus - plus).real]]) / 2
