"""Phase 1: choosing the eigenfunctions of one draw."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from contdpp_jax.numerics import streams
from contdpp_jax.numerics.linalg import has_repeat
from contdpp_jax.numerics.roots import choose
from contdpp_jax.numerics.symmetric import choose_subset
from contdpp_jax.spectra.spectrum import Spectrum
from contdpp_jax.spectra.tensor import TensorBasis

OK, OVERFLOW, EXHAUSTED, DEGREE, INVALID, ENVELOPE = range(6)
"""Why a draw failed. ``sampling`` has the messages."""

MAX_RESTARTS = 1000
"""Phase 1 uses the turns -1, -2, ... of a draw's stream, and phase 2 the turns 0, 1, ..."""


class Choice(NamedTuple):
    """The first ``number`` entries of ``chosen`` count, and the rest are padding.

    With a tail, ``chosen`` holds multi-indices and not positions in the list.
    """

    chosen: Array
    number: Array
    status: Array


def _status(*failures: tuple[Array, int]) -> Array:
    status = jnp.int32(OK)
    for failed, code in failures:
        status = jnp.where(failed, code, status)
    return status


def flip_coins(uniforms: Array, log_values: Array, size: int) -> tuple[Array, Array]:
    """Keep each index with probability λ / (1 + λ): the first ``size`` kept, and the count."""
    kept = uniforms < jax.nn.sigmoid(log_values)
    total = jnp.cumsum(kept, dtype=jnp.int32)
    index = jnp.searchsorted(total, jnp.arange(1, size + 1, dtype=jnp.int32))
    return jnp.minimum(index, len(total) - 1).astype(jnp.int32), total[-1]


def split_logs(log_e: Array, log_rest: Array) -> Array:
    """log e_(k-j)(listed) τ^j / j!, for j = 0, ..., k."""
    j = jnp.arange(len(log_e), dtype=log_e.dtype)
    return log_e[::-1] + j * log_rest - gammaln(j + 1)


def choose_k(seed: Array, spectrum: Spectrum, growth: Array, log_e: Array) -> Choice:
    """k eigenfunctions, with probability proportional to the product of their eigenvalues."""
    k = len(growth)
    if spectrum._tail is None:
        return Choice(
            choose_subset(streams.uniforms(seed, -1, (k,)), growth, k), jnp.int32(k), jnp.int32(OK)
        )
    splits = split_logs(log_e, spectrum._tail.log_powers[0])
    weights = jnp.exp(splits - splits.max())

    def propose(uniforms: Array) -> tuple[Array, Array, Array]:
        listed = k - choose(uniforms[0], weights)
        return choose_subset(uniforms[1:], growth, listed), listed, jnp.int32(k)

    return _with_tail(seed, spectrum, propose, k + 1, k)


def choose_any(seed: Array, spectrum: Spectrum, size: int) -> Choice:
    """Each eigenfunction independently, with probability λ / (1 + λ)."""
    tail = spectrum._tail
    if tail is None:
        uniforms = streams.uniforms(seed, -1, (spectrum.rank,))
        index, count = flip_coins(uniforms, spectrum.log_eigenvalues, size)
        return Choice(index, jnp.minimum(count, size), _status((count > size, OVERFLOW)))

    def propose(uniforms: Array) -> tuple[Array, Array, Array]:
        index, listed = flip_coins(uniforms[size + 1 :], spectrum.log_eigenvalues, size)
        arrivals = jnp.cumsum(-jnp.log1p(-uniforms[: size + 1]))
        extra = jnp.sum(arrivals < jnp.exp(tail.log_powers[0]), dtype=jnp.int32)
        return index, listed, listed + extra

    return _with_tail(seed, spectrum, propose, size + 1 + spectrum.rank, size)


def _with_tail(
    seed: Array,
    spectrum: Spectrum,
    propose: Callable[[Array], tuple[Array, Array, Array]],
    needs: int,
    size: int,
) -> Choice:
    """Fill the places beyond the listed ones from the tail, and start again on a repeat."""
    tail, basis = spectrum._tail, spectrum._basis
    assert tail is not None and isinstance(basis, TensorBasis)
    place = jnp.arange(size, dtype=jnp.int32)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        uniforms = streams.uniforms(seed, -1 - state[0], (needs + size * (spectrum.dim + 1),))
        index, listed, count = propose(uniforms[:needs])
        extra = tail.draw(uniforms[needs:].reshape(size, -1), basis.indices)
        index = jnp.where((place < listed)[:, None], basis.indices[index], extra)
        index = jnp.where((place < count)[:, None], index, 0)
        return state[0] + 1, has_repeat(index, (place >= listed) & (place < count)), index, count

    start: tuple[Array, ...] = (
        jnp.int32(0),
        jnp.bool_(True),
        jnp.zeros((size, spectrum.dim), jnp.int32),
        jnp.int32(0),
    )
    _, repeat, index, count = lax.while_loop(lambda s: s[1] & (s[0] < MAX_RESTARTS), attempt, start)
    status = _status(
        (index.max() >= basis.count, DEGREE), (repeat, EXHAUSTED), (count > size, OVERFLOW)
    )
    return Choice(jnp.minimum(index, basis.count - 1), jnp.minimum(count, size), status)
