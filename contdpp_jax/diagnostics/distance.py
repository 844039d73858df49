"""The total variation between two processes, by sampling."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.separable import has_spectrum
from contdpp_jax.plumbing.checks import as_count, concrete
from contdpp_jax.plumbing.transforms import detached
from contdpp_jax.processes.base import as_route
from contdpp_jax.processes.dpp import DPP
from contdpp_jax.processes.kdpp import KDPP
from contdpp_jax.spectra.spectral import spectral


class Estimate(NamedTuple):
    """A Monte Carlo estimate, as ``total_variation`` returns it.

    Attributes:
        value: The scalar estimate.
        standard_error: Its scalar standard error.

    Examples:
        >>> value, error = cd.diagnostics.Estimate(0.25, 0.01)
    """

    value: Array
    standard_error: Array


def total_variation(
    key: Array, process: KDPP | DPP, reference: KDPP | DPP | None = None, num_samples: int = 1000
) -> Estimate:
    """Estimate the total variation distance between two processes, by sampling.

    The estimate is the mean of max(0, 1 - p(X) / r(X)) over draws X of ``reference``, where p and r
    are the densities of the two processes. Each term lies in [0, 1], and their mean is unbiased.

    Args:
        key: A PRNG key.
        process: A ``KDPP`` or a ``DPP``, such as one on a low-rank spectrum.
        reference: A process of the same class to compare with. The default is the same process on
            ``spectral`` of its kernel, or on the walk. That is exact for Gaussian × Gaussian, and
            otherwise within its own ``tv_bound``.
        num_samples: The number of draws, at least 2. It is static under ``jit``.

    Returns:
        An ``Estimate`` of two scalars, with no derivative. The standard error includes that of any
            estimated normaliser.

    Raises:
        ValueError: If one process is a ``KDPP`` and the other a ``DPP``, or if a conditioned or
            marginal process has no ``reference``.

    Examples:
        >>> kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Gaussian(0.5))
        >>> process = cd.KDPP(cd.spectral(kernel, rank=16), k=3)
        >>> bool(cd.diagnostics.total_variation(jax.random.key(0), process).value < 0.01)
        True
    """
    num_samples = as_count(num_samples, "num_samples", 2)
    if reference is None:
        route = as_route(process)
        if route.is_derived:
            raise ValueError("A conditioned or marginal process needs an explicit reference=.")
        kernel = process.kernel
        is_known = concrete(process.kernel) is not None
        source = spectral(kernel) if is_known and has_spectrum(kernel) else kernel
        if process.fixed_size is not None:
            reference = KDPP(source, process.fixed_size)
        else:
            reference = DPP(source, None if is_known else process.max_points)
    if type(process) is not type(reference):
        raise ValueError("process and reference must both be a cd.KDPP, or both a cd.DPP.")
    process, reference = detached((process, reference))
    draws = reference.sample(key, (num_samples,))
    log_ratio = process.log_prob(draws) - reference.log_prob(draws)
    shortfall = -jnp.expm1(jnp.minimum(log_ratio, 0))
    normalizer_variance = (
        process.log_normalizer_error() ** 2 + reference.log_normalizer_error() ** 2
    )
    # This is the size of the estimate's derivative in either log normaliser.
    sensitivity = jnp.where(log_ratio < 0, 1 - shortfall, 0).mean()
    error = jnp.sqrt(shortfall.var(ddof=1) / num_samples + sensitivity**2 * normalizer_variance)
    return Estimate(shortfall.mean(), error)
