"""The kernel L = K + K² + K³ + ... of the DPP whose marginal kernel is K."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.learning.normalizer import Resolved
from contdpp_jax.numerics.linalg import LogDet, log_det
from contdpp_jax.spectra.derived import from_marginal
from contdpp_jax.spectra.tensor import TensorBasis


def ensemble_log_det(resolved: Resolved, x: Array, mask: Array) -> LogDet:
    """log det L over the masked rows of ``x``."""
    possible = resolved.spectrum.kernel._can_hold(x, mask)
    return log_det(_ensemble_matrix(resolved, x), mask & possible).unless(~possible)


def log_omitted(resolved: Resolved) -> Array:
    """log Σλ^s over what ``ensemble_log_det`` leaves out of the first power s that it cuts."""
    return resolved.log_powers[_whole_powers(resolved) :][:1]


def _whole_powers(resolved: Resolved) -> int:
    """How many powers of K are summed over every eigenfunction, and not the listed ones alone."""
    return 1 if resolved.axis_logs is None else len(resolved.log_powers) - 1


def _ensemble_matrix(resolved: Resolved, x: Array) -> Array:
    spectrum, ensemble = resolved.spectrum, from_marginal(resolved.spectrum)
    first = spectrum.kernel.matrix(x, x)
    if resolved.axis_logs is None:
        return first + (ensemble.matrix(x, x) - spectrum.matrix(x, x))

    # A power of a product over axes is the product of the axes' powers. A narrow K has too many
    # eigenfunctions to list, but then its eigenvalues are small and the series soon ends.
    assert isinstance(spectrum._basis, TensorBasis)
    whole, logs = _whole_powers(resolved), resolved.axis_logs
    powers = np.arange(2, whole + 1).astype(x.dtype)
    values = spectrum._basis.axes.values(spectrum._to_frame(x).T)
    weights = jnp.exp(powers[:, None, None] * (logs - logs[:, :1])[None])
    by_axis = jnp.einsum("sar,ran,ram->sanm", weights, values, values)
    top, log_volume = spectrum.log_eigenvalues[0], spectrum._frame.log_det
    middle = jnp.tensordot(jnp.exp(powers * top - log_volume), by_axis.prod(1), 1)
    listed = spectrum._basis.multiply(values)
    rest = jnp.exp(ensemble.log_eigenvalues + whole * spectrum.log_eigenvalues - log_volume)
    return first + middle + (listed.T * rest[None]) @ listed
