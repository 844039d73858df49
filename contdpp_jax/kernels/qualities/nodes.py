"""Quadrature rules for a quality, made from rules on the unit cube.

A quality's ``_nodes`` maps the points of such a rule, the *cube*, into its support, and gives each
the mass of q² that it stands for. Repulsion pushes points into the places where q is faint, so the
nodes are spread more widely than q² is. Where ∫ q² is known, the masses are scaled to sum to it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.numerics import streams


class Nodes(NamedTuple):
    """m rules of n nodes: ``(m, n, d)`` points, and ``(m, n)`` log masses, which may be -inf."""

    points: Array
    log_masses: Array

    def scaled_to(self, log_total: Array) -> "Nodes":
        """Return rules whose masses each sum to exp(``log_total``)."""
        shifts = log_total - jax.nn.logsumexp(self.log_masses, axis=1, keepdims=True)
        return Nodes(self.points, self.log_masses + shifts)

    def within_support(self) -> "Nodes":
        """Move each node that has no mass onto the heaviest, where every function is defined."""
        is_empty = (self.log_masses == -jnp.inf)[..., None]
        heaviest = self.points.reshape(1, -1, self.points.shape[-1])[:, self.log_masses.argmax()]
        return Nodes(jnp.where(is_empty, heaviest[None], self.points), self.log_masses)

    def weighted(self, log_weight: Callable[[Array], Array]) -> "Nodes":
        """Multiply the masses by a weight. It is differentiated only where it is not zero."""
        is_zero = log_weight(lax.stop_gradient(self.points)) == -jnp.inf
        x, logs = Nodes(self.points, jnp.where(is_zero, -jnp.inf, self.log_masses)).within_support()
        return Nodes(x, logs + log_weight(x))


def adapted(cube: Nodes, log_masses: Array) -> Nodes:
    """Stretch each axis of ``cube``, so that more of its points lie where ``log_masses`` are high.

    Those are the masses that a first try gave the points. The result has no derivative.
    """
    bins = 24
    floor = 0.25  # Every bin keeps about this share of the points that it had.
    u, logs = cube.points, lax.stop_gradient(log_masses - cube.log_masses)
    roots = jnp.nan_to_num(jnp.exp((logs - logs.max()) / 2 + cube.log_masses))

    def stretch(u: Array) -> tuple[Array, Array]:
        odds = jnp.zeros(bins, u.dtype).at[(u * bins).astype(jnp.int32)].add(roots)
        odds = jnp.convolve(jnp.pad(odds, 1, "edge"), jnp.array([1, 2, 1], u.dtype), "valid")
        odds = jnp.nan_to_num(odds / odds.mean()) + floor
        shares = odds / odds.sum()
        starts = jnp.cumsum(shares) - shares
        cell = (u[..., None] >= starts[None, None, 1:]).sum(-1, dtype=jnp.int32)
        moved = (cell.astype(u.dtype) + (u - starts[cell]) / shares[cell]) / bins
        return jnp.clip(moved, 1e-6, 1 - 1e-6), -jnp.log(bins * shares)[cell]

    points, log_slopes = jax.vmap(stretch, -1, -1)(u)
    return Nodes(points, cube.log_masses + log_slopes.sum(-1))


def unbounded(cube: Nodes, centre: Array, spread: Array) -> Nodes:
    """Map a rule on the unit cube to a rule for volume in all of space.

    The map is smooth, and its tails are heavy. It suits a density of about this ``(d,)`` centre and
    standard deviation.
    """
    u, width = cube.points, 1.3 * spread[None, None]
    root = jnp.sqrt(u * (1 - u))
    log_slopes = jnp.log(width / (4 * root**3)).sum(-1)
    return Nodes(centre[None, None] + width * (u - 0.5) / root, cube.log_masses + log_slopes)


def around_draws(quality: Any, cube: Nodes) -> Nodes:
    """Return nodes for a quality that has only ``sample``, ``log_value`` and ``log_mass``.

    They are laid over the region in which its draws fall. If they then miss its mass, it is too
    narrow for them, or is no density against volume, and the draws themselves serve as the nodes.
    """
    most_missed = 0.15  # In the logarithm of the mass.

    @jax.jit  # It is used three times, and this traces it only once.
    def log_square(quality: Any, x: Array) -> Array:
        """Outside its support, a user's formula may give NaN."""
        values = 2 * quality.log_value(x)
        return jnp.where(jnp.isnan(values), -jnp.inf, values)

    fixed = lax.stop_gradient(quality)
    draws = fixed.sample(streams.to_key(jnp.zeros(2, jnp.uint32)), cube.log_masses.shape)
    pilot = jnp.sort(draws[0, :128], axis=0)
    low, high = pilot[len(pilot) // 32], pilot[-1 - len(pilot) // 32]

    def laid(cube: Nodes) -> tuple[Nodes, Array]:
        nodes = unbounded(cube, (low + high) / 2, (high - low) / 3.7)  # So for a normal law.
        return nodes, nodes.log_masses + log_square(fixed, nodes.points)

    (x, log_volumes), logs = laid(adapted(cube, laid(cube)[1]))
    has_mass = jnp.abs(jnp.log(jnp.exp(logs - fixed.log_mass())[:2].sum() / 2)) < most_missed
    x, log_volumes = Nodes(x, jnp.where(logs == -jnp.inf, logs, log_volumes)).within_support()
    x = jnp.where(has_mass, x, draws)
    logs = log_square(quality, x)
    of_draws = jnp.where(logs == -jnp.inf, logs, -lax.stop_gradient(logs))
    return Nodes(x, logs + jnp.where(has_mass, log_volumes, of_draws)).scaled_to(quality.log_mass())
