"""Phase 1 of a stationary draw: which waves of a box to keep.

The box is the window's cover, padded by the kernel's reach. Wave k has the frequency (k + s) /
sides, for a shift s that is drawn afresh each time. That makes the intensity exact, and leaves
only C² of a pair's images around the torus. Each wave is kept with probability φ.

A cube of low frequencies tosses a coin for each. Beyond it, a Poisson process of rate
-log(1 - φ) hits each wave with the same chance, and needs no cut-off however slowly φ falls.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.numerics import streams
from contdpp_jax.numerics.isotropic import ball
from contdpp_jax.numerics.roots import bisect
from contdpp_jax.spatial.models import Model
from contdpp_jax.spatial.radial import panels
from contdpp_jax.windows.region import tensor_grid

_IMAGE = 2.5e-4  # C² beyond the padding: what one image can add to the pair correlation.
_REACHES = 0.02, 50, 320  # Where that is looked for, in units of (∫ C)^(1/d).
_SHELLS = 256  # Of the envelope above that Poisson process.
_HIGHEST = 2.0**20  # A wave that turns more often in the box is as good as one of any high k.
_INNER = 48  # Panels inside the cube, when the mass below that is measured.


def reach(model: Model, dim: int) -> Array:
    """The distance beyond which the correlation is negligible."""
    t = jnp.exp(model._log_volume(dim) / dim) * jnp.geomspace(*_REACHES, dtype=model.alpha.dtype)
    is_felt = model._decay(t, dim)[:-1] ** 2 > _IMAGE
    return model.alpha * jnp.where(is_felt, t[1:], t[0]).max()


def cube_for(intensity: float, sides: np.ndarray) -> tuple[int, ...]:
    """Half widths of a cube outside which φ ≤ 1/2, since φ falls and its integral is known."""
    radius = (2 * intensity / ball(len(sides))) ** (1 / len(sides))
    return tuple(2 * math.ceil(radius * side / 2) for side in sides)


class Frequencies(NamedTuple):
    """``masses`` is the running total of the envelope's shells, and then of all beyond them."""

    model: Model
    sides: Array
    edges: Array
    rates: Array
    masses: Array

    @staticmethod
    def of(model: Model, sides: Array, cube: tuple[int, ...]) -> "Frequencies":
        dim, halves, volume = len(cube), jnp.asarray(cube, sides.dtype), sides.prod()
        first, last = (halves / sides).min(), _HIGHEST / sides.max()
        edges = jnp.geomspace(first, last, _SHELLS + 1, dtype=sides.dtype)
        # A frequency is rounded to the nearest wave's, which is outside the cube.
        lowest = jnp.maximum(
            edges[:-1] - jnp.linalg.norm(0.5 / sides), ((halves + 0.5) / sides).min()
        )
        rates = -jnp.log1p(-model._spectrum(lowest, dim))
        masses = volume * ball(dim) * jnp.diff(edges**dim) * rates

        inner = first * jnp.asarray(np.linspace(0, 1, _INNER, endpoint=False) ** 2, sides.dtype)
        frequencies, volumes, _ = panels(model, jnp.concatenate([inner, edges]), dim)
        beyond = volume * (model.intensity - (volumes * model._spectrum(frequencies, dim)).sum())
        beyond = jnp.where(model._profile(model.alpha * last, dim) > 0, jnp.maximum(beyond, 0), 0)
        return Frequencies(model, sides, edges, rates, jnp.cumsum(jnp.append(masses, beyond)))

    def choose(
        self, seed: Array, cube: tuple[int, ...], tries: int, size: int
    ) -> tuple[Array, Array]:
        """``(size, d)`` integer waves, and their count, which is over ``size`` on overflow."""
        dim = len(cube)
        low = jnp.asarray(tensor_grid([np.arange(-half, half + 1) for half in cube]), jnp.int32)
        shift, coins = jnp.split(streams.uniforms(seed, -1, (dim + len(low),)), [dim])
        shift = shift[None] - 0.5

        def chance(waves: Array) -> Array:
            frequencies = (waves.astype(shift.dtype) + shift) / self.sides[None]
            return self.model._spectrum(jnp.linalg.norm(frequencies, axis=1), dim)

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

        high, hits = packed(high, is_hit | (shell == _SHELLS), size)
        is_again = jnp.tril((high[:, None] == high[None]).all(-1), -1).any(1)
        is_new = (jnp.arange(size, dtype=jnp.int32) < hits) & ~is_again
        waves, count = packed(
            jnp.concatenate([low, high]), jnp.concatenate([coins < chance(low), is_new]), size
        )
        return waves, jnp.where((hits > size) | (shell[-1] <= _SHELLS), size + 1, count)


def packed(rows: Array, kept: Array, size: int) -> tuple[Array, Array]:
    """The first ``size`` of the ``kept`` rows, and the number kept."""
    total = jnp.cumsum(kept, dtype=jnp.int32)
    index = bisect(total, jnp.arange(1, size + 1, dtype=jnp.int32))
    return rows[jnp.minimum(index, len(rows) - 1)], total[-1]
