"""Phase 1 of an exact stationary draw: choose which Fourier waves of a box to keep.

The box is the window's cover, padded by the reach of the correlation C, and wrapped into a torus.
Wave k has the frequency (k + s) / sides, for a shift s that is drawn afresh each time. That makes
the intensity exact, and the only error is the C² between a pair's images around the torus. Each
wave is kept with probability φ, the spectral density at its frequency.

In a *cube* of low frequencies, each wave has its own Bernoulli trial. Beyond it, a Poisson process
of rate -log(1 - φ) hits each wave with the same chance, and needs no cut-off however slowly φ
falls. That process is drawn by thinning a majorant, which is constant on spherical shells.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.numerics import streams
from contdpp_jax.numerics.isotropic import ball
from contdpp_jax.numerics.roots import bisect
from contdpp_jax.spatial.stationary.hankel import panels
from contdpp_jax.spatial.stationary.models import Model
from contdpp_jax.windows.region import tensor_grid

# The number of shells in the majorant.
_SHELLS = 256


def reach(model: Model, dim: int) -> Array:
    """Return the distance beyond which the correlation is negligible."""
    # The most C² beyond the reach, which is what one image can add to the pair correlation.
    negligible = 2.5e-4
    # The first, the last and the number of the distances tried, in units of (∫ C)^(1/d).
    tried = 0.02, 50, 320
    t = jnp.exp(model._log_volume(dim) / dim) * jnp.geomspace(*tried, dtype=model.alpha.dtype)
    matters = model._decay(t, dim)[:-1] ** 2 > negligible
    return model.alpha * jnp.where(matters, t[1:], t[0]).max()


def cube_for(intensity: float, sides: np.ndarray) -> tuple[int, ...]:
    """Return the half widths, in waves, of a cube outside which φ ≤ 1/2.

    The bound holds for any model, since φ falls with frequency and integrates to the intensity.
    """
    radius = (2 * intensity / ball(len(sides))) ** (1 / len(sides))
    return tuple(2 * math.ceil(radius * side / 2) for side in sides)


class Frequencies(NamedTuple):
    """The majorant from which the waves outside the cube are drawn.

    Attributes:
        model: The model, in local units.
        sides: The ``(d,)`` sides of the box.
        edges: The ``(shells + 1,)`` frequencies between which the shells lie.
        rates: An upper bound on -log(1 - φ) in each shell.
        masses: The running total of the expected hits in each shell, and then beyond the last.
    """

    model: Model
    sides: Array
    edges: Array
    rates: Array
    masses: Array

    @staticmethod
    def of(model: Model, sides: Array, cube: tuple[int, ...]) -> "Frequencies":
        # The shells end at this many periods across the box. A wave with more is as good as one of
        # any high k, so ``choose`` gives it a random one.
        highest = 2.0**20
        inner_panels = 48  # The panels inside the cube, when the mass below ``highest`` is found.
        dim = len(cube)
        halves = jnp.asarray(cube, sides.dtype)
        volume = sides.prod()
        first = (halves / sides).min()
        last = highest / sides.max()
        edges = jnp.geomspace(first, last, _SHELLS + 1, dtype=sides.dtype)
        # A frequency is rounded to the nearest wave's, which is outside the cube.
        rounded_down = edges[:-1] - jnp.linalg.norm(0.5 / sides)
        lowest = jnp.maximum(rounded_down, ((halves + 0.5) / sides).min())
        rates = -jnp.log1p(-model._spectrum(lowest, dim))
        masses = volume * ball(dim) * jnp.diff(edges**dim) * rates

        inner = first * jnp.asarray(
            np.linspace(0, 1, inner_panels, endpoint=False) ** 2, sides.dtype
        )
        frequencies, volumes, _ = panels(model, jnp.concatenate([inner, edges]), dim)
        beyond = volume * (model.intensity - (volumes * model._spectrum(frequencies, dim)).sum())
        beyond = jnp.where(model._profile(model.alpha * last, dim) > 0, jnp.maximum(beyond, 0), 0)
        return Frequencies(model, sides, edges, rates, jnp.cumsum(jnp.append(masses, beyond)))

    def choose(
        self, seed: Array, cube: tuple[int, ...], tries: int, size: int
    ) -> tuple[Array, Array]:
        """Draw the waves to keep, with up to ``tries`` proposals outside the cube.

        Returns:
            ``(size, d)`` integer wave numbers, and how many of them are real. That count is over
            ``size`` if the slots or the proposals ran out.
        """
        dim = len(cube)
        low = jnp.asarray(tensor_grid([np.arange(-half, half + 1) for half in cube]), jnp.int32)
        shift, coins = jnp.split(streams.uniforms(seed, -1, (dim + len(low),)), [dim])
        shift = shift[None] - 0.5

        def chance(waves: Array) -> Array:
            frequencies = (waves.astype(shift.dtype) + shift) / self.sides[None]
            return self.model._spectrum(jnp.linalg.norm(frequencies, axis=1), dim)

        # Propose a Poisson process from the majorant, in order of shell, and thin it.
        bits = streams.words(seed, -2, (tries, dim + 3))
        gaps, depths, levels = streams.to_uniform(bits[:, dim:]).T
        shell = bisect(self.masses, jnp.cumsum(-jnp.log(gaps)))
        inner, outer = self.edges[:-1][shell], self.edges[1:][shell]
        radii = inner * (1 + depths * ((outer / inner) ** dim - 1)) ** (1 / dim)
        rays = streams.to_normal(streams.to_uniform(bits[:, :dim]))
        rays *= (radii / jnp.linalg.norm(rays, axis=1))[:, None]
        high = jnp.round(rays * self.sides[None] - shift).astype(jnp.int32)
        is_hit = (jnp.abs(high) > jnp.asarray(cube, jnp.int32)[None]).any(1) & (shell < _SHELLS)
        is_hit &= levels * self.rates[shell] < -jnp.log1p(-chance(high))
        high = jnp.where((shell == _SHELLS)[:, None], bits[:, :dim].astype(jnp.int32), high)

        # A wave that was hit more than once is kept only once.
        high, hits = packed(high, is_hit | (shell == _SHELLS), size)
        is_repeat = jnp.tril((high[:, None] == high[None]).all(-1), -1).any(1)
        is_new = (jnp.arange(size, dtype=jnp.int32) < hits) & ~is_repeat
        candidates = jnp.concatenate([low, high])
        is_kept = jnp.concatenate([coins < chance(low), is_new])
        waves, count = packed(candidates, is_kept, size)
        return waves, jnp.where((hits > size) | (shell[-1] <= _SHELLS), size + 1, count)


def packed(rows: Array, kept: Array, size: int) -> tuple[Array, Array]:
    """Move the ``kept`` rows to the front of ``size`` slots, and return those and their number.

    The number may exceed ``size``. Slots past it hold copies of the last row.
    """
    total = jnp.cumsum(kept, dtype=jnp.int32)
    index = bisect(total, jnp.arange(1, size + 1, dtype=jnp.int32))
    return rows[jnp.minimum(index, len(rows) - 1)], total[-1]
