"""A smooth normaliser for a Matérn or rational quadratic similarity, in one or two dimensions.

The kernel's matrix G on fixed quadrature nodes has nearly the kernel's largest eigenvalues. But a
rough or narrow kernel also has mass at scales that the nodes cannot resolve. So each diagonal
entry is lowered until its row's sum of squares is the true integral of L², and the mass that this
removes counts as a Poisson process. Nothing here is random, so the value agrees with its gradient.

Reflecting an axis changes neither factor of the kernel. G thus splits into a block for each
choice of even or odd along the axes, and only the nodes of one quadrant are needed.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre
from scipy.linalg import hadamard

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.qualities import densities
from contdpp_jax.kernels.separable import is_radial, radial_profile, standardise
from contdpp_jax.numerics.arrays import LOG_ZERO, safe_log
from contdpp_jax.numerics.checks import float_type, round_up
from contdpp_jax.numerics.linalg import rayleigh_eigenvalues
from contdpp_jax.numerics.module import replace
from contdpp_jax.spectra.eigenvalues.listed import Listed
from contdpp_jax.spectra.normalizer import Normalizer, OnNodes


class _Axis(NamedTuple):
    """How to lay nodes under one quality. They thin out beyond ``core``, and end at ``reach``."""

    square: Callable[[np.ndarray], np.ndarray]  # q²
    reach: float
    core: float
    beyond: float  # The share of q² that lies further out.


_AXES: dict[type, _Axis] = {
    densities.BoxDensity: _Axis(np.ones_like, 1.0, math.inf, 0.0),
    densities.GaussianDensity: _Axis(lambda u: np.exp(-u * u), 4.6, 1.5, 8e-11),
    densities.LaplaceDensity: _Axis(lambda u: np.exp(-2 * np.abs(u)), 10.0, 1.0, 2.1e-9),
    densities.CauchyDensity: _Axis(lambda u: (1 + u * u) ** -2, 300.0, 0.7, 1.6e-8),
}


def has_rule(kernel: Kernel, size: int) -> bool:
    """Whether ``on_rules`` takes this kernel, for sets of about ``size`` points."""
    # For larger sets, enough nodes would cost more than an estimate of the normaliser.
    most_points = 96
    if not is_radial(kernel) or kernel.dim > 2 or size > most_points:
        return False
    return type(standardise(kernel.quality).density) in _AXES


def on_rules(kernel: Kernel, size: int) -> Normalizer:
    """The normaliser of a kernel's snapshot, with enough nodes for sets of about ``size`` points.

    A second, coarser rule gives the estimate of its error.
    """
    is_box = standardise(kernel.quality).density.is_bounded
    if kernel.dim == 1:
        count = round_up(4 * size, 128 if is_box else 192)
    else:
        count = (12 if is_box else 16) + 4 * ((size > 24) + (size > 48))
    coarse = _on_rule(lax.stop_gradient(kernel), 3 * count // 4)
    return replace(_on_rule(kernel, count), coarse=coarse)


def _on_rule(kernel: Kernel, count: int) -> OnNodes:
    """The normaliser from one quadrature rule, with ``count`` nodes on each half axis."""
    kind = type(standardise(kernel.quality).density)
    dim = kernel.dim
    nodes, weights, distances, spread = _rule(kind, count)
    profile = radial_profile(kernel)

    def grid(ticks: np.ndarray) -> np.ndarray:
        return np.stack(np.meshgrid(*[ticks] * dim, indexing="ij"), -1).reshape(-1, dim)

    def mirrored(signs: tuple[int, ...]) -> Array:
        """The similarity between the quadrant's nodes and their reflections by ``signs``."""
        return profile(u[:, None] - u[None] * np.array(signs, u.dtype)[None, None])

    u = jnp.asarray(grid(nodes), float_type())
    w = grid(weights).prod(1).astype(float_type())
    images = jnp.stack([mirrored(signs) for signs in itertools.product((1, -1), repeat=dim)])

    # Compare each row's sum of squares with the true integral, and lower its diagonal entry by the
    # excess. Both are taken of k² - 1, which for a wide similarity keeps their difference's digits.
    exact = profile(grid(distances).astype(u.dtype)).reshape([len(distances)] * dim) ** 2 - 1
    for _ in range(dim):
        exact = jnp.tensordot(exact, spread.astype(u.dtype), (0, 1))
    excess = (images**2 - 1).sum(0) @ w - exact.ravel()
    # This share of a diagonal entry's square is always kept, so its root has a finite derivative.
    least_kept = 1e-4
    share = jnp.minimum(excess / w, 1 - least_kept)
    removed = w * share / (1 + jnp.sqrt(1 - share))

    # Signed sums of the reflections give the even and odd blocks.
    blocks = jnp.tensordot(hadamard(2**dim).astype(u.dtype), images, 1)
    blocks = blocks * np.sqrt(np.outer(w, w))[None] - jnp.diag(removed)[None]
    values, noises = jax.vmap(rayleigh_eigenvalues)(blocks)
    values, noise = -jnp.sort(-values.ravel()), noises.max()

    # The small eigenvalues have either sign, so they join the Poisson part through their sums.
    is_listed = (values > noise) & (np.arange(len(values)) < len(values) // 2)
    others = jnp.where(is_listed, 0, values)
    rest = 2**dim * removed.sum() + others.sum()
    log_trace = kernel.log_amplitude + kernel.quality.log_mass()
    logs = jnp.where(is_listed, safe_log(values) + log_trace, LOG_ZERO)[: len(values) // 2]
    log_powers = jnp.stack([safe_log(rest) + log_trace, safe_log(others @ others) + 2 * log_trace])
    lost = noise + jnp.maximum(-rest, 0) + dim * _AXES[kind].beyond
    return OnNodes(log_powers, kernel, Listed(logs), jnp.log(lost) + log_trace)


@functools.cache
def _rule(kind: type, count: int) -> tuple[np.ndarray, ...]:
    """Build the quadrature rules of one axis, for a density of this ``kind``.

    Returns:
        The ``count`` positive nodes; their weights, for q² scaled to a mass of 1; some distances r;
        and a matrix whose product with an even f(r) is the integral of f(u - v) q²(v) over v, at
        each node u. That rule in distance resolves a peak at 0 of almost any width.
    """
    axis = _AXES[kind]
    if kind is densities.BoxDensity:
        nodes, widths = (a[count:] for a in legendre.leggauss(2 * count))
    else:
        t = (np.arange(count) + 0.5) / count
        widths = np.ones(count)
        if kind is densities.LaplaceDensity:  # The midpoint rule is inaccurate at its kink at 0.
            t, widths = _panels(np.array([0.0, 1.0]), count)
        t *= np.arcsinh(axis.reach / axis.core)
        nodes = axis.core * np.sinh(t)
        widths = widths * np.cosh(t)
    weights = widths * axis.square(nodes)

    # The first panel of distances has this width. The later ones double in width.
    shortest = 2.0**-16
    doublings = math.ceil(math.log2(2 * axis.reach / shortest))
    edges = np.append(0, shortest * 2.0 ** np.arange(doublings + 1))
    bends = np.sinh(np.linspace(-1, 1, 33) * np.arcsinh(axis.reach))  # Where q² may bend.
    # Each panel of distances has this many nodes.
    order = 12
    to_series = np.linalg.inv(legendre.legvander(legendre.leggauss(order)[0], order - 1))

    def row(u: float) -> np.ndarray:
        """The weights on the distances for the node ``u``, from interpolating f by panel."""
        r, lengths = _panels(np.union1d(edges, np.abs(bends - u)), order)
        both = np.stack([u - r, u + r])
        masses = lengths * np.where(np.abs(both) < axis.reach, axis.square(both), 0).sum(0)
        panel = np.minimum(np.searchsorted(edges, r), len(edges) - 1) - 1
        position = 2 * (r - edges[panel]) / np.diff(edges)[panel] - 1
        shares = np.zeros((len(edges) - 1, order))
        contributions = masses[:, None] * legendre.legvander(position, order - 1) @ to_series
        np.add.at(shares, panel, contributions)
        return shares.ravel() / shares.sum()

    spread = np.stack([row(u) for u in nodes])
    return nodes, weights / (2 * weights.sum()), _panels(edges, order)[0], spread


def _panels(edges: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The float64 nodes and weights of a Gauss-Legendre rule on the panels between ``edges``."""
    nodes, weights = legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
