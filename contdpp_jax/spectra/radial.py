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
from contdpp_jax.numerics.checks import epsilon, float_type, round_up
from contdpp_jax.numerics.linalg import LOG_ZERO, safe_eigh, safe_log, sequential_decompositions
from contdpp_jax.numerics.module import replace
from contdpp_jax.numerics.transforms import stop_first_gradient
from contdpp_jax.spectra.eigenvalues.listed import Listed
from contdpp_jax.spectra.normalizer import Normalizer, OnNodes

_MOST_POINTS = 96  # Larger sets would need more nodes than it costs to estimate the normaliser.
_ORDER = 12  # Nodes in each panel of distances.
_SHORTEST = 2.0**-16  # The width of the first of those panels. Each later one is twice as wide.
_LEAST_KEPT = 1e-4  # Of a diagonal entry's square, so that its root has a finite slope.
_NOISE = 1  # An eigenvalue under this many ε of the first is rounding.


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
    if not is_radial(kernel) or kernel.dim > 2 or size > _MOST_POINTS:
        return False
    return type(standardise(kernel.quality).density) in _AXES


def on_rules(kernel: Kernel, size: int) -> Normalizer:
    """The normaliser of a settled kernel, with enough nodes for sets of about ``size`` points."""
    is_box = standardise(kernel.quality).density.is_bounded
    if kernel.dim == 1:
        count = round_up(4 * size, 128 if is_box else 192)
    else:
        count = (12 if is_box else 16) + 4 * ((size > 24) + (size > 48))
    coarse = _on_rule(lax.stop_gradient(kernel), 3 * count // 4)
    return replace(_on_rule(kernel, count), coarse=coarse)


def _on_rule(kernel: Kernel, count: int) -> OnNodes:
    """With ``count`` nodes on each half axis."""
    kind, dim = type(standardise(kernel.quality).density), kernel.dim
    nodes, weights, distances, spread = _rule(kind, count)
    profile = radial_profile(kernel)

    def grid(ticks: np.ndarray) -> np.ndarray:
        return np.stack(np.meshgrid(*[ticks] * dim, indexing="ij"), -1).reshape(-1, dim)

    def mirrored(signs: tuple[int, ...]) -> Array:
        """K between the quadrant's nodes and their images."""
        return profile(u[:, None] - u[None] * np.array(signs, u.dtype)[None, None])

    u, w = jnp.asarray(grid(nodes), float_type()), grid(weights).prod(1).astype(float_type())
    images = jnp.stack([mirrored(signs) for signs in itertools.product((1, -1), repeat=dim)])

    # Both integrals are of k² - 1, which for a wide similarity keeps their difference's digits.
    exact = profile(grid(distances).astype(u.dtype)).reshape([len(distances)] * dim) ** 2 - 1
    for _ in range(dim):
        exact = jnp.tensordot(exact, spread.astype(u.dtype), (0, 1))
    excess = (images**2 - 1).sum(0) @ w - exact.ravel()
    share = jnp.minimum(excess / w, 1 - _LEAST_KEPT)
    removed = w * share / (1 + jnp.sqrt(1 - share))

    blocks = jnp.tensordot(hadamard(2**dim).astype(u.dtype), images, 1)
    blocks = blocks * np.sqrt(np.outer(w, w))[None] - jnp.diag(removed)[None]
    # Rayleigh quotients have far less rounding than the solver's own small eigenvalues.
    with sequential_decompositions():
        vectors = jax.vmap(safe_eigh)(stop_first_gradient(blocks))[1]
    values = -jnp.sort(-(vectors * (blocks @ vectors)).sum(1).ravel())

    # The small eigenvalues have either sign, so they join the Poisson part through their sums.
    noise = _NOISE * epsilon() * lax.stop_gradient(values[0])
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
    """The positive nodes and their weights, for q² scaled to a mass of 1; and a rule in distance.

    That rule is some distances r, and a matrix whose product with an even f(r) is the integral
    of f(u - v) q²(v) over v, at each node u. It resolves a peak at 0 of almost any width.
    """
    axis = _AXES[kind]
    if kind is densities.BoxDensity:
        nodes, widths = (a[count:] for a in legendre.leggauss(2 * count))
    else:
        t, widths = (np.arange(count) + 0.5) / count, np.ones(count)
        if kind is densities.LaplaceDensity:  # Its kink at 0 would spoil the midpoint rule.
            t, widths = _panels(np.array([0.0, 1.0]), count)
        t *= np.arcsinh(axis.reach / axis.core)
        nodes, widths = axis.core * np.sinh(t), widths * np.cosh(t)
    weights = widths * axis.square(nodes)

    doublings = math.ceil(math.log2(2 * axis.reach / _SHORTEST))
    edges = np.append(0, _SHORTEST * 2.0 ** np.arange(doublings + 1))
    features = np.sinh(np.linspace(-1, 1, 33) * np.arcsinh(axis.reach))  # Where q² may bend.
    to_series = np.linalg.inv(legendre.legvander(legendre.leggauss(_ORDER)[0], _ORDER - 1))

    def row(u: float) -> np.ndarray:
        r, lengths = _panels(np.union1d(edges, np.abs(features - u)), _ORDER)
        both = np.stack([u - r, u + r])
        masses = lengths * np.where(np.abs(both) < axis.reach, axis.square(both), 0).sum(0)
        panel = np.minimum(np.searchsorted(edges, r), len(edges) - 1) - 1
        place = 2 * (r - edges[panel]) / np.diff(edges)[panel] - 1
        shares = np.zeros((len(edges) - 1, _ORDER))
        np.add.at(
            shares, panel, masses[:, None] * legendre.legvander(place, _ORDER - 1) @ to_series
        )
        return shares.ravel() / shares.sum()

    spread = np.stack([row(u) for u in nodes])
    return nodes, weights / (2 * weights.sum()), _panels(edges, _ORDER)[0], spread


def _panels(edges: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """A Gauss-Legendre rule between ``edges``, in float64."""
    nodes, weights = legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
