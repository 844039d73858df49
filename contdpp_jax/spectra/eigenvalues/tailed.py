"""The eigenvalues of Gaussian × Gaussian: a list, and an infinite tail in closed form.

On each axis the eigenvalues are a geometric sequence. The largest products are listed, and all the
others make up the *tail*. A *label* names an eigenfunction by its degree on each axis. The tail's
labels fall into the cones of ``multi_indices.py``, in each of which the degrees are fixed on the
first axes and run to infinity on the rest. So a sum over a cone is a product of geometric series.
That gives the power sums Σλ^s over the tail, from which normalisers follow as series in zλ, for the
gain z of ``base.py``. It also gives a way to draw a label from the tail in proportion to its λ.

Phase 1 of a draw chooses a set of labels, with the law in ``base.py``. It does so exactly, by
rejection. With τ the sum of the tail, one attempt does this:

1. Decide how many labels come from the tail. For a k-DPP, the count j has the weight
   e_(k-j) τ^j / j!, where e is the list's elementary symmetric polynomial. For a DPP, the count is
   Poisson with mean τ.
2. Choose from the list as ``Listed`` does: k - j labels, or each one by its own coin.
3. Draw the tail's labels independently, each with probability λ / τ.

If a label repeats, the whole attempt starts again. Every set of distinct labels thus has a chance
proportional to the product of its eigenvalues, as it should. The list is made so long that repeats
are rare.
"""

import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.execution.status import Status, worst
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.arrays import has_repeat
from contdpp_jax.numerics.roots import choose, running_sum, search
from contdpp_jax.numerics.symmetric import Contour, choose_subset, log_series, shift_powers
from contdpp_jax.plumbing.module import replace, static
from contdpp_jax.spectra.eigenvalues.base import Choice, Eigenvalues, Table
from contdpp_jax.spectra.eigenvalues.listed import flip_coins
from contdpp_jax.spectra.eigenvalues.multi_indices import listed_logs, top_products

TERMS = 24
"""The number of terms that are kept of a series in zλ over the tail."""


class Tailed(Eigenvalues):
    """Eigenvalues λ_n = exp(log_top) Π_a b_a^(n_a) for every multi-index n, which is the label.

    No eigenvalue is missing, so L~ = L.

    Attributes:
        log_top: The logarithm of the largest eigenvalue.
        log_ratios: ``(d,)`` log b, where b is the ratio of an axis's successive eigenvalues.
        opens: ``(rank, d)`` mask of the cones that exist, from ``top_products``.
        shares: ``(rank * d,)`` running sum of the cones' shares of the tail.
        log_powers: ``(TERMS,)`` log Σλ^s over the tail, for s = 1, ..., TERMS.
        degrees: The number of eigenfunctions that are tabulated on each axis. A draw fails if it
            chooses a label with some n_a of this size or more.
    """

    log_top: Array
    log_ratios: Array
    opens: Array
    shares: Array
    log_powers: Array
    degrees: int = static()

    @staticmethod
    def geometric(
        log_top: Array, log_ratios: Array, rank: int, degrees: int
    ) -> tuple["Tailed", Array]:
        """List the ``rank`` largest. Return the ``Tailed``, and its ``(rank, d)`` labels."""
        by_axis = log_ratios[:, None] * jnp.arange(degrees, dtype=log_top.dtype)[None]
        indices, opens = top_products(by_axis, rank)
        # Entry (n, a) is the log product of label n's factors on the axes up to and including a.
        earlier = jnp.cumsum(indices.astype(log_top.dtype) * log_ratios[None], axis=1)

        def cones(s: Array) -> Array:
            """Return log Σ λ^s over each cone: a geometric series on each of its free axes."""
            totals = -jnp.log(-jnp.expm1(s * log_ratios))
            later = s * log_ratios + lax.cumsum(totals, reverse=True)
            return jnp.where(opens, s * (log_top + earlier) + later[None], -jnp.inf)

        powers = jnp.arange(1, TERMS + 1, dtype=log_top.dtype)
        log_powers = lax.map(lambda s: jax.nn.logsumexp(cones(s)), powers)
        logs = log_top + listed_logs(indices, by_axis)
        log_shares = lax.stop_gradient(cones(powers[0]) - log_powers[0])
        shares = running_sum(jnp.exp(log_shares).ravel())
        values = Tailed(logs, log_top, log_ratios, opens, shares, log_powers, degrees)
        return values, indices

    def choose_k(self, seed: Array, table: Table, labels: Array) -> Choice:
        k = len(table.growth)
        splits = table.splits(self.log_unlisted())
        weights = jnp.exp(splits - splits.max())  # Entry j is for j labels from the tail.

        def from_list(uniforms: Array) -> tuple[Array, Array, Array]:
            num_listed = k - choose(uniforms[0], weights)
            positions = choose_subset(uniforms[1:], table.growth, num_listed)
            return positions, num_listed, jnp.int32(k)

        return self._choose(seed, labels, from_list, k + 1, k)

    def choose_any(self, seed: Array, size: int, labels: Array) -> Choice:
        def from_list(uniforms: Array) -> tuple[Array, Array, Array]:
            positions, num_listed = flip_coins(uniforms[size + 1 :], self.logs, size)
            # The number of unit-rate arrivals before time τ is Poisson with mean τ. One arrival
            # more than there are slots is enough to detect an overflow.
            arrivals = jnp.cumsum(-jnp.log1p(-uniforms[: size + 1]))
            num_from_tail = jnp.sum(arrivals < jnp.exp(self.log_unlisted()), dtype=jnp.int32)
            return positions, num_listed, num_listed + num_from_tail

        return self._choose(seed, labels, from_list, size + 1 + self.rank, size)

    def log_normalizer(self, log_z: Array) -> Array:
        return jax.nn.softplus(self.logs + log_z).sum() + log_series(self.log_powers, log_z).sum()

    def contour(self, k: int) -> Contour:
        return Contour.around(self.logs, k, k, self.log_powers)

    def is_accurate(self, log_z: Array) -> Array:
        """Whether the tail's series converge, and its degrees stay within the tables."""
        # At most this share of draws may need a degree beyond the tables, and so fail.
        failure_rate = 1e-6
        converges = self.converges(log_z)
        return converges & (self._log_untabulated(log_z) < math.log(failure_rate))

    def converges(self, log_z: Array) -> Array:
        # The root of the highest power sum is a close upper bound on the tail's largest λ.
        log_largest = self.log_powers[-1] / TERMS
        # With every zλ of the tail below this, the series are exact to 1e-13.
        largest_term = 0.3
        return log_largest + log_z < math.log(largest_term)

    def is_quick(self, log_z: Array) -> Array:
        # One attempt expects Σ(zλ)² / 2 pairs of equal labels.
        repeats = jnp.exp(self.log_powers[1] + 2 * log_z) / 2
        # At most this share of draws may need a degree beyond the tables.
        failure_rate = 1e-9
        is_tabulated = self._log_untabulated(log_z) < math.log(failure_rate)
        # With this many repeats expected, one attempt in seven has none.
        most_repeats = 2
        return self.converges(log_z) & is_tabulated & (repeats < most_repeats)

    def distance(self, table: Table | None) -> Array:
        return jnp.zeros((), self.logs.dtype)

    def log_unlisted(self) -> Array:
        return self.log_powers[0]

    def log_lacking(self, rank: int) -> Array:
        return jax.nn.logsumexp(jnp.append(self.logs[rank:], self.log_unlisted()))

    def count(self) -> Array:
        return jnp.asarray(jnp.inf, self.logs.dtype)

    def capacity(self) -> float:
        return math.inf

    def shifted(self, change: Array) -> Self:
        return replace(
            self,
            logs=self.logs + change,
            log_top=self.log_top + change,
            log_powers=shift_powers(self.log_powers, change),
        )

    def _log_untabulated(self, log_z: Array) -> Array:
        """The log of a bound on the chance that a draw needs a degree beyond the tables."""
        log_trace = jax.nn.logsumexp(jnp.append(self.logs, self.log_unlisted()))
        return log_z + log_trace + jax.nn.logsumexp(self.degrees * self.log_ratios)

    def _choose(
        self,
        seed: Array,
        labels: Array,
        from_list: Callable[[Array], tuple[Array, Array, Array]],
        num_uniforms: int,
        size: int,
    ) -> Choice:
        """Run phase 1: make attempts until the chosen labels are distinct.

        Args:
            seed: The draw's random stream. Attempt i, counted from 0, uses its counter -1 - i.
            labels: The ``(rank, d)`` listed multi-indices.
            from_list: Does steps 1 and 2 of the module's docstring. It maps uniforms to ``(size,)``
                positions in the list, the number of those that are not padding, and the size of the
                whole set. The tail fills the slots between those two numbers.
            num_uniforms: How many uniforms ``from_list`` takes.
            size: The number of slots.
        """
        slots = jnp.arange(size, dtype=jnp.int32)
        dim = labels.shape[1]

        def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
            """Advance the state: (attempts made, whether a label repeats, labels, set size)."""
            uniforms = streams.uniforms(seed, -1 - state[0], (num_uniforms + size * (dim + 1),))
            positions, num_listed, count = from_list(uniforms[:num_uniforms])
            from_tail = self._from_tail(uniforms[num_uniforms:].reshape(size, -1), labels)
            chosen = jnp.where((slots < num_listed)[:, None], labels[positions], from_tail)
            chosen = jnp.where((slots < count)[:, None], chosen, 0)
            # Labels from the list are distinct and are not in the tail, so they cannot repeat.
            is_repeated = has_repeat(chosen, (slots >= num_listed) & (slots < count))
            return state[0] + 1, is_repeated, chosen, count

        start: tuple[Array, ...] = (
            jnp.int32(0),
            jnp.bool_(True),
            jnp.zeros((size, dim), jnp.int32),
            jnp.int32(0),
        )
        # A draw fails after this many attempts. The list is long enough that few are needed.
        most_attempts = 1000
        _, is_repeated, chosen, count = lax.while_loop(
            lambda state: state[1] & (state[0] < most_attempts), attempt, start
        )
        status = worst(
            (chosen.max() >= self.degrees, Status.DEGREE),
            (is_repeated, Status.EXHAUSTED),
            (count > size, Status.OVERFLOW),
        )
        # A failed draw still gets labels that are safe to look up.
        return Choice(jnp.minimum(chosen, self.degrees - 1), jnp.minimum(count, size), status)

    def _from_tail(self, uniforms: Array, labels: Array) -> Array:
        """Draw ``(n, d)`` labels from the tail, each in proportion to its eigenvalue.

        Each row of the ``(n, d + 1)`` uniforms gives one label. Its first entry picks a cone. The
        others give a geometric number of steps along the cone's own axis and each later one.
        """
        dim = labels.shape[1]
        cone = search(uniforms[:, 0], self.shares)
        # Cones are numbered as in a flattened (rank, d) array. ``side`` is negative on the axes
        # before a cone's own, zero on that axis, and positive on the later ones.
        side = np.arange(dim, dtype=np.int32)[None] - (cone % dim)[:, None]
        # This cap only keeps an index within int32.
        most_steps = 2**20
        steps = jnp.minimum(jnp.log1p(-uniforms[:, 1:]) / self.log_ratios[None], most_steps)
        # On its own axis, a cone starts one step beyond its listed label.
        offsets = (side == 0).astype(jnp.int32) + jnp.where(side >= 0, steps.astype(jnp.int32), 0)
        return labels[cone // dim] + offsets
