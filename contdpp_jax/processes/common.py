"""What the two processes share."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.numerics.checks import as_points, concrete, precision_hint
from contdpp_jax.numerics.transforms import eagerly
from contdpp_jax.spectra.derived import conditioned
from contdpp_jax.spectra.spectrum import Spectrum, as_spectrum
from contdpp_jax.spectra.tail import LARGEST_SHARE
from contdpp_jax.spectra.tensor import TensorBasis

MAX_POINTS = 4096


class TruncationWarning(UserWarning):
    """A process may be more than 1% away, in total variation, from its kernel's own.

    >>> import warnings
    >>> warnings.simplefilter("ignore", cd.TruncationWarning)
    """


def sized(spectrum: Any, k: int | None) -> Spectrum:
    """``spectrum``, lengthened to suit k points (None for a DPP) if its rank was left open."""
    spectrum = as_spectrum(spectrum)
    known = concrete(spectrum.log_eigenvalues)
    if known is not None and np.isnan(known).any():
        raise ValueError(
            "The spectrum is NaN: its kernel was invalid, or too narrow for the default grid, "
            "when it was built under a trace. Build it outside jit to see the cause."
        )
    return spectrum if spectrum._refine is None else spectrum._refine(spectrum, k)


def tail_is_sound(spectrum: Spectrum, log_z: Array | float) -> Array:
    """Whether the tail's series converge, and its degrees stay within the tables."""
    tail, basis = spectrum._tail, spectrum._basis
    if tail is None:
        return jnp.bool_(True)
    assert isinstance(basis, TensorBasis)
    log_trace = jax.nn.logsumexp(jnp.append(spectrum.log_eigenvalues, tail.log_powers[0]))
    untabulated = log_z + log_trace + jax.nn.logsumexp(basis.count * tail.log_ratios)
    return (tail.log_largest() + log_z < np.log(LARGEST_SHARE)) & (untabulated < np.log(1e-6))


def check_process(spectrum: Spectrum, log_normalizer: Array, distance: Array | None) -> None:
    """Refuse a concrete process that came out invalid, and warn of a coarse one."""
    known = concrete((log_normalizer, distance))
    if known is None:
        return
    if not np.isfinite(known[0]):
        raise ValueError(
            f"The {spectrum.rank} listed eigenvalues are too few for a process this large, or "
            "the similarity is too narrow for the limit of 2048 functions on an axis. Raise "
            "the rank, or use cd.Gibbs or cd.BirthDeath."
        )
    if known[1] is not None and known[1] > 0.01:
        warnings.warn(
            f"At rank {spectrum.rank} this process may be up to {float(known[1]):.1%} away from "
            f"the true kernel's in total variation. Raise the rank{precision_hint()}, or "
            "use a Markov chain, which needs no rank.",
            TruncationWarning,
            stacklevel=4,
        )


def certified(distance: Array | None) -> Array:
    """``distance``, if there is a certificate."""
    if distance is None:
        raise ValueError(
            "This process has no certificate, which needs L~ ≤ L: rff lacks that, and it is lost "
            "on conditioning twice or after from_marginal. Estimate the distance with "
            "cd.diagnostics.total_variation."
        )
    return distance


def given(spectrum: Spectrum, points: Any, most: int) -> tuple[Spectrum, int]:
    """The spectrum conditioned on ``points``, and how many they are."""
    x = as_points(points, spectrum.dim)
    if x.ndim != 2 or len(x) > most:
        raise ValueError(
            f"points must be one set of at most {most} points, of shape (n, {spectrum.dim}); "
            f"got {x.shape}. Condition on several sets with jax.vmap."
        )
    if not len(x):
        return spectrum, 0
    result = eagerly(conditioned, spectrum, x)
    known = concrete(result.log_eigenvalues)
    if known is not None and np.isnan(known).any():
        raise ValueError(
            "points have zero density under this spectrum: they coincide, lie outside the "
            "quality's support or too far out in its tails, or outnumber the numerical rank. "
            f"Drop those points, raise the rank{precision_hint()}."
        )
    return result, len(x)
