"""Normalisers from the eigenvalues of one matrix: on quadrature nodes, or on rows of data."""

import jax.numpy as jnp

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import among, embed
from contdpp_jax.kernels.qualities.rows import Rows
from contdpp_jax.kernels.support import data_rows
from contdpp_jax.numerics.arrays import LOG_ZERO, safe_log
from contdpp_jax.numerics.linalg import rayleigh_eigenvalues
from contdpp_jax.numerics.transforms import detached
from contdpp_jax.spectra import radial
from contdpp_jax.spectra.eigenvalues.listed import Listed
from contdpp_jax.spectra.normalizer import Normalizer, OnNodes


def has_nodes(kernel: Kernel, size: int) -> bool:
    """Whether ``on_nodes`` takes this kernel, for sets of about ``size`` points."""
    rows = data_rows(kernel.quality)
    if rows is None:
        return radial.has_rule(kernel, size)
    # With more rows, or more differences between their coordinates, an estimate costs less.
    most_rows = 512
    most_differences = 2**25
    return len(rows) <= most_rows and len(rows) * rows.size <= most_differences


def on_nodes(kernel: Kernel, size: int) -> Normalizer:
    """The normaliser of a kernel's snapshot, for sets of about ``size`` points."""
    return radial.on_rules(kernel, size) if data_rows(kernel.quality) is None else _on_rows(kernel)


def _on_rows(kernel: Kernel) -> Normalizer:
    """The normaliser of a kernel on rows of data, from its whole matrix.

    It is exact but for rounding, which may hide the eigenvalues far below the first.
    """
    rows: Rows = kernel.quality  # type: ignore[assignment]
    peak = detached(rows.log_weights.max())
    roots = jnp.exp((rows.log_weights - peak) / 2)
    matrix = among(kernel.similarity, embed(kernel.similarity, rows.points))
    matrix *= roots[:, None] * roots[None]
    values, noise = rayleigh_eigenvalues(matrix)
    log_unit = kernel.log_amplitude + peak
    is_listed = values > noise
    logs = jnp.where(is_listed | jnp.isnan(values), safe_log(values) + log_unit, LOG_ZERO)
    lost = noise + jnp.abs(jnp.where(is_listed, 0, values)).sum()
    log_powers = jnp.full(1, LOG_ZERO, logs.dtype)  # There is no tail.
    return OnNodes(log_powers, kernel, Listed(logs), jnp.log(lost) + log_unit)
