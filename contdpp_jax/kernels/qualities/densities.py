"""One axis of a separable quality, in its own frame: the density q²(u) and its integrals.

``AxisDensity`` works them out by quadrature from a profile alone. Each built-in quality has a
subclass that knows them in closed form.
"""

import abc
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import wofz

from contdpp_jax.kernels.qualities.nodes import Nodes, unbounded
from contdpp_jax.numerics.quadrature import even_edges, panel_rule, widening_edges
from contdpp_jax.numerics.roots import invert_cdf, panel_masses
from contdpp_jax.numerics.streams import to_laplace
from contdpp_jax.plumbing.module import Module

_PANELS = 128  # The number of 16-node panels in a quadrature over one axis.


class AxisDensity(Module):
    """q²(u) = exp(2 log_profile(u)), which is negligible for |u| > ``reach``."""

    uniforms: ClassVar[int] = 2  # The number of uniforms that ``from_uniforms`` needs for a draw.
    most_degree: ClassVar[float] = math.inf  # The highest p with ∫ u^2p q² finite.

    @abc.abstractmethod
    def log_profile(self, u: Array) -> Array:
        """Return log q(u), elementwise."""

    @property
    @abc.abstractmethod
    def reach(self) -> float:
        """The |u| beyond which q² is negligible."""

    @property
    def bulk(self) -> float:
        """The half-width that a grid must cover at the least, which holds most of q²."""
        return self.reach

    @property
    def moment_reach(self) -> float:
        """The |u| beyond which q² times a polynomial of any allowed degree is negligible."""
        return self.reach

    @property
    def is_bounded(self) -> bool:
        """Whether all of q² lies within [-1, 1]."""
        return self.reach <= 1

    def log_mass(self) -> Array:
        """Return log ∫ q²."""
        return jnp.log(panel_masses(self._square, self.wide_edges()).sum())

    def log_root(self, u: Array) -> Array:
        """Return log q, scaled so that q² integrates to 1."""
        return self.log_profile(u) - self.log_mass() / 2

    def wide_edges(self) -> Array:
        """Return the edges of quadrature panels that widen out to ``moment_reach``."""
        return jnp.asarray(widening_edges(self.moment_reach, _PANELS))

    def mass_beyond(self, half_width: Array) -> Array:
        """∫ q² over |u| > ``half_width``."""
        edges = self.wide_edges()
        left = panel_masses(self._square, jnp.minimum(edges, -half_width))
        return left.sum() + panel_masses(self._square, jnp.maximum(edges, half_width)).sum()

    def from_uniforms(self, uniforms: Array) -> Array:
        """Turn ``(self.uniforms, ...)`` uniform numbers into ``(...)`` draws from q²."""
        edges = self.wide_edges()
        masses = panel_masses(self._square, edges)
        draw = jax.vmap(lambda pair: invert_cdf(pair, self._square, edges, masses), 1)
        return draw(uniforms.reshape(2, -1)).reshape(uniforms.shape[1:])

    def nodes(self, cube: Nodes) -> Nodes:
        """Turn rules on the unit cube into rules for the product of q² over the axes."""
        if self.is_bounded:
            return Nodes(2 * cube.points - 1, cube.log_masses)
        ticks, widths = panel_rule(self.wide_edges())
        masses = widths * lax.stop_gradient(self)._square(ticks)
        spread = jnp.full_like(cube.points[0, 0], jnp.sqrt(masses @ ticks**2 / masses.sum()))
        nodes = unbounded(cube, 0 * spread, spread)
        return nodes.weighted(lambda x: 2 * self.log_profile(x).sum(-1))

    def fourier(self, omega: Array, t: Array | None = None) -> Array:
        """Compute ∫ q²(u) exp(iωu) du / ∫ q² at each frequency of ``omega``.

        The first integral is over u > ``t``, or over all u by default. The result is NaN where ω is
        too high for the quadrature.
        """
        radians_per_panel = 24  # The largest change of phase that 16 nodes integrate accurately.
        edges = even_edges(self.reach, _PANELS)
        nodes, weights = panel_rule(edges if t is None else jnp.maximum(edges, t))
        masses = weights * self._square(nodes) * jnp.exp(-self.log_mass())

        def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            angle = omega * node[0]
            return total + lax.complex(node[1] * jnp.cos(angle), node[1] * jnp.sin(angle)), None

        zero = jnp.zeros_like(omega)
        total = lax.scan(add, lax.complex(zero, zero), (nodes, masses))[0]
        too_fast = jnp.abs(omega) * 2 * self.reach > radians_per_panel * _PANELS
        return jnp.where(too_fast, jnp.nan, total)

    def _square(self, u: Array) -> Array:
        return jnp.exp(2 * self.log_profile(u))


class GaussianDensity(AxisDensity):
    """q = exp(-u²/2)."""

    uniforms = 1
    reach = 9.0
    bulk = 3.5
    moment_reach = 14.0

    def log_profile(self, u: Array) -> Array:
        return -u * u / 2

    def log_mass(self) -> Array:
        return jnp.asarray(math.log(math.pi) / 2)

    def from_uniforms(self, uniforms: Array) -> Array:
        return lax.erf_inv(2 * uniforms[0] - 1)

    def fourier(self, omega: Array, t: Array | None = None) -> Array:
        whole = jnp.exp(-omega * omega / 4)
        if t is None:
            return _complex(whole)
        start = jnp.broadcast_to(jnp.where(t >= 0, t, -t), omega.shape)
        wave = jnp.exp(lax.complex(-start * start, omega * start))
        return _reflect(whole, wave * wofz(lax.complex(omega / 2, start)) / 2, t)


class LaplaceDensity(AxisDensity):
    """q = exp(-|u|)."""

    uniforms = 1
    reach = 20.0
    bulk = 5.0
    moment_reach = 64.0

    def log_profile(self, u: Array) -> Array:
        return -jnp.abs(u)

    def log_mass(self) -> Array:
        return jnp.asarray(0.0)

    def from_uniforms(self, uniforms: Array) -> Array:
        return to_laplace(uniforms[0]) / 2

    def fourier(self, omega: Array, t: Array | None = None) -> Array:
        whole = 4 / (4 + omega * omega)
        if t is None:
            return _complex(whole)
        rate = lax.complex(jnp.full_like(omega, 2), -omega)
        return _reflect(whole, jnp.exp(-rate * _complex(jnp.abs(t))) / rate, t)


class CauchyDensity(AxisDensity):
    """q = 1 / (1 + u²)."""

    most_degree = 1
    reach = 1e4
    bulk = 8.0
    moment_reach = 1e8

    def log_profile(self, u: Array) -> Array:
        return -jnp.log1p(u * u)

    def log_mass(self) -> Array:
        return jnp.asarray(math.log(math.pi / 2))

    def from_uniforms(self, uniforms: Array) -> Array:
        # q² is a scaled Student's t with 3 degrees of freedom. Draw a radius and an angle from the
        # same law in the plane, and keep one coordinate.
        return jnp.sqrt(uniforms[0] ** (-2 / 3) - 1) * jnp.cos(math.pi * uniforms[1])

    def fourier(self, omega: Array, t: Array | None = None) -> Array:
        rate = jnp.abs(omega)
        whole = (1 + rate) * jnp.exp(-rate)
        if t is None:
            return _complex(whole)
        # Integrate along the complex ray u = |t| + s·exp(iπ/4), on which exp(iωu) decays. No pole
        # lies between that ray and the real axis, so the integral is the same.
        edges = np.concatenate([[0], 4.0 ** np.arange(-1, 7)]).astype(omega.dtype)
        start = jnp.abs(t)
        ray = complex(1, 1) / math.sqrt(2)
        length = _complex(1 / (rate + 1 / (1 + start))) * ray

        def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            u = _complex(start) + length * _complex(node[0])
            term = jnp.exp(1j * _complex(rate) * u) / (1 + u * u) ** 2
            return total + _complex(node[1]) * term, None

        total = lax.scan(add, jnp.zeros_like(length), panel_rule(jnp.asarray(edges), 10))[0]
        beyond = total * length * (2 / math.pi)
        return _reflect(whole, jnp.where(omega >= 0, beyond, beyond.conj()), t)


class BoxDensity(AxisDensity):
    """q = 1 on [-1, 1]."""

    uniforms = 1
    reach = 1.0

    def log_profile(self, u: Array) -> Array:
        return jnp.where(jnp.abs(u) <= 1, jnp.zeros_like(u), -jnp.inf)

    def log_mass(self) -> Array:
        return jnp.asarray(math.log(2))

    def mass_beyond(self, half_width: Array) -> Array:
        return 2 * jnp.maximum(1 - half_width, 0)

    def from_uniforms(self, uniforms: Array) -> Array:
        return 2 * uniforms[0] - 1

    def fourier(self, omega: Array, t: Array | None = None) -> Array:
        half = jnp.ones((), omega.dtype) if t is None else (1 - t) / 2
        size = half * _sinc(omega * half)
        angle = omega * (1 - half)
        return lax.complex(size * jnp.cos(angle), size * jnp.sin(angle))


def _sinc(x: Array) -> Array:
    """sin(x) / x, with a derivative that does not cancel near 0."""
    small = jnp.abs(x) < 0.1
    x2 = x * x
    safe = jnp.where(small, 1, x)
    series = 1 - x2 / 6 * (1 - x2 / 20 * (1 - x2 / 42 * (1 - x2 / 72)))
    return jnp.where(small, series, jnp.sin(safe) / safe)


def _complex(real: Array) -> Array:
    return lax.complex(real, jnp.zeros_like(real))


def _reflect(whole: Array, beyond: Array, t: Array) -> Array:
    """Return the Fourier integral of an even density over u > t, for t of either sign.

    ``whole`` is the integral over all u, and ``beyond`` is the integral over u > |t|.
    """
    return jnp.where(t >= 0, beyond, _complex(whole) - beyond.conj())
