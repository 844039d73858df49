"""Proposals that split one component into a pair, or merge a pair into one.

Such a move has two *sides*: the single component, and the pair. The chain's state holds one side.
Each kind of proposal draws the other, and gives log q(pair | one) - log q(one | pair).

``Fitted`` looks at the rows, in the way of Jain and Neal (2007), and so finds the splits that they
support in any dimension. It seldom undoes a needless split of many rows, since it cannot guess
which one was made. ``draw_matched`` keeps the mean and covariance, in the way of Richardson and
Green (1997), and undoes those splits.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from contdpp_jax.applications.mixtures import noise
from contdpp_jax.applications.mixtures.gaussians import (
    Gaussian,
    Moments,
    Prior,
    Wishart,
    log_multigamma,
    squares,
    times,
)
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.linalg import inverse_root
from contdpp_jax.numerics.roots import choose
from contdpp_jax.plumbing.transforms import materialised


class Sides(NamedTuple):
    """Both sides of a split or merge.

    Attributes:
        parts: Three Gaussians on a leading axis: the single component, and then the pair.
        log_shares: ``(2,)`` logarithms of the pair's shares of the single component's weight.
    """

    parts: Gaussian
    log_shares: Array

    def part(self, index: int) -> Gaussian:
        return jax.tree.map(lambda a: a[index], self.parts)

    def log_joint(self, prior: Prior, columns: Array) -> Array:
        """The log of each row's likelihood under each part times that part's share, ``(3, n)``."""
        logs = jax.vmap(prior.log_likelihood, (0, None))(self.parts, columns)
        return logs + jnp.pad(self.log_shares, (1, 0))[:, None]

    def completed(self, drawn: "Sides", is_split: Array) -> "Sides":
        """Take the proposed side from ``drawn``: the pair for a split, the single one otherwise."""
        is_new = jnp.stack([~is_split, is_split, is_split])

        def pick(old: Array, new: Array) -> Array:
            return jnp.where(is_new.reshape(3, *[1] * (old.ndim - 1)), new, old)

        log_shares = jnp.where(is_split, drawn.log_shares, self.log_shares)
        parts = jax.tree.map(pick, self.parts, drawn.parts)
        return jax.tree.map(materialised, Sides(parts, log_shares))


class Fitted(NamedTuple):
    """A proposal that is fitted to the rows, and does not depend on the current components.

    Attributes:
        prior: The prior of one component.
        moments: Three ``Moments`` on a leading axis: of all the rows, and of each of two groups.
        shapes: The ``(2,)`` parameters of the beta law of the pair's shares.
    """

    prior: Prior
    moments: Moments
    shapes: Array

    @staticmethod
    def of(
        seed: Array, prior: Prior, columns: Array, among: Array, concentration: Array
    ) -> "Fitted":
        """Divide the rows that ``among`` marks into two groups, by expectation-maximisation.

        The groups grow from two distant rows. A coin decides whether distance is measured in the
        data's metric or in that of these rows' own covariance.
        """
        iterations = 10  # With only 3, overlapping groups in four dimensions are often missed.
        coin, first, second = noise.uniforms(seed, 0, (3,))
        whole = Moments.of(columns, among)
        weights = among.astype(columns.dtype)
        eye = jnp.eye(len(columns), dtype=columns.dtype)
        white = times(jnp.where(coin < 0.5, eye, prior.typical(whole).root.T), columns)
        to_first = squares(white - white[:, choose(first, weights), None])
        to_second = squares(white - white[:, choose(second, weights * to_first), None])

        def groups(shares: Array) -> Moments:
            both = jnp.where(among[None], jnp.stack([shares, 1 - shares]), 0)
            return jax.vmap(Moments.of, (None, 0))(columns, both)

        def improved(_: Array, rows: Moments) -> Moments:
            logs = jax.vmap(lambda r: prior.log_likelihood(prior.typical(r), columns))(rows)
            logs += jnp.log(rows.size + concentration)[:, None]
            return groups(jax.nn.sigmoid(logs[0] - logs[1]))

        start = groups((to_first <= to_second).astype(columns.dtype))
        pair = lax.fori_loop(0, iterations, improved, start)
        moments = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), whole, pair)
        return Fitted(prior, moments, pair.size + concentration)

    def draw(self, seed: Array) -> Sides:
        """Draw both sides, each Gaussian from nearly the posterior of its own rows."""
        seeds = noise.words(seed, 1, (4, 2))
        log_shares = jax.nn.log_softmax(streams.log_gammas(seeds[3], self.shapes))
        return Sides(jax.vmap(self.prior.propose)(seeds[:3], self.moments), log_shares)

    def log_ratio(self, sides: Sides) -> Array:
        """Return log q(pair) - log q(one), where q is the density of ``draw``."""
        one, first, second = jax.vmap(self.prior.log_proposal)(sides.parts, self.moments)
        log_beta = gammaln(self.shapes).sum() - gammaln(self.shapes.sum())
        return first + second - one + (self.shapes - 1) @ sides.log_shares - log_beta


def draw_matched(seed: Array, sides: Sides) -> Sides:
    """Draw a merger of the pair and a split of the single one, which each keep two moments.

    With shares w, Σ = w₁Σ₁ + w₂Σ₂ + vvᵀ for v = √(w₁w₂) (μ₁ - μ₂). A split draws a uniform share,
    two Wishart matrices and a normal v, and conditions them on that sum.
    """
    means = sides.parts.mean
    covariances = jax.vmap(Gaussian.covariance)(sides.parts)
    dim = means.shape[1]

    # The merger has the mean and the covariance of the pair.
    shares = jnp.exp(sides.log_shares)
    gap = means[1] - means[2]
    merged = (shares[:, None, None] * covariances[1:]).sum(0) + shares.prod() * jnp.outer(gap, gap)
    centre = means[2] + shares[0] * gap

    # The split draws the three terms freely, and ``onto`` then maps their sum to Σ.
    bits = noise.words(seed, 2, (3, 2))
    eye = jnp.eye(dim, dtype=means.dtype)
    share = streams.to_uniform(bits[2, :1])
    v = noise.normals(seed, 3, (dim, 1))
    shares = jnp.concatenate([share, 1 - share])
    roots = jax.vmap(lambda k, s: Wishart(k, eye).draw(s)[0])(_freedoms(shares, dim), bits[:2])
    total = times(roots[0], roots[0].T) + times(roots[1], roots[1].T) + times(v, v.T)
    onto = materialised(times(times(covariances[0], sides.parts.root[0]), inverse_root(total)))
    roots = jax.vmap(times, (None, 0))(onto, roots) / jnp.sqrt(shares)[:, None, None]
    steps = jnp.sqrt(shares[::-1] / shares) * jnp.array([1, -1], shares.dtype)
    halves = means[:1] + steps[:, None] * times(onto, v).T
    parts = jax.vmap(Gaussian.of)(
        jnp.concatenate([centre[None], halves]),
        jnp.concatenate([merged[None], jax.vmap(lambda r: times(r, r.T))(roots)]),
    )
    return Sides(parts, jnp.log(shares))


def log_matched_ratio(sides: Sides) -> Array:
    """Return log q(pair | one) for ``draw_matched``. Its merger is not random, so it adds no term.

    This is the density of the three terms of Σ over the density of their sum, times the Jacobian
    from the means to v.
    """
    dim = sides.parts.mean.shape[1]
    log_dets = sides.parts.log_det
    freedoms = _freedoms(jnp.exp(sides.log_shares), dim)
    log_sizes = dim / 2 * sides.log_shares + log_dets[0] - log_dets[1:]
    gammas = jax.vmap(lambda k: log_multigamma(k, dim))(jnp.append(freedoms, freedoms.sum() + 1))
    log_jacobian = log_dets[0] + dim / 2 * (sides.log_shares.sum() - math.log(math.pi))
    return freedoms @ log_sizes + log_jacobian + gammas[2] - gammas[0] - gammas[1]


def _freedoms(shares: Array, dim: int) -> Array:
    """The degrees of freedom of the two Wishart matrices in a matched split."""
    spare_freedom = 3  # A larger value makes the two halves more alike.
    return dim + (dim + spare_freedom) * shares
