"""Diverse perturbations of a reference point, shaped by data."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.kernels import quality, similarity
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.scales import check_resolvable
from contdpp_jax.numerics.checks import (
    as_choice,
    as_count,
    as_data,
    as_float,
    as_key,
    is_traced,
    round_up,
    warn,
)
from contdpp_jax.numerics.units import Units, in_data_precision
from contdpp_jax.processes.kdpp import KDPP
from contdpp_jax.reading.tables import as_table, read_row, rounding
from contdpp_jax.spectra.nystrom import nystrom
from contdpp_jax.spectra.rff import rff
from contdpp_jax.spectra.spectral import spectral

_NOISE = 1e-12  # A channel that varies less than this share of the widest one is constant.
_STILL = 1e-6  # One that moves less than this share of the widest needs no more digits than it.
_COLLINEAR = 1e-10  # A direction of standardised data with a smaller spread is float64 rounding.
_LEAST_CROWDING = 0.05


def diverse_perturbations(
    key: Array,
    data: Any,
    reference: Any,
    k: int,
    components: int | None = None,
    method: str = "spectral",
    *,
    rank: int | None = None,
    shape: int | Sequence[int] = (),
) -> Array:
    """``(*shape, k, d)`` mutually repelling points around ``reference``, in the data's units.

    They are a k-DPP whose similarity has the covariance Σ of ``data`` (n, d), and whose
    quality has Γ = Σ/2 about ``reference`` (d,). They move only in directions in which the
    data varies, so constant and collinear channels keep their relations. Where float32
    would blur them, as it would map coordinates, the points are float64 NumPy. Their columns are
    those of ``data``, to which a ``reference`` with names is matched.

    Args:
        components: How many leading principal components to move in; None is all that vary.
            Repulsion fades as 2^(-components / 2), and a warning says when it is gone.
        method: ``"spectral"``, which is exact, or ``"nystrom"`` or ``"rff"``.
        rank: Of the spectrum. For the approximations the default is 256, or 4k if that is more.

    >>> data = np.random.default_rng(0).normal(size=(100, 3)) * [5, 1, 0]
    >>> points = cd.diverse_perturbations(jax.random.key(0), data, [0, 0, 7], k=20)
    >>> points.shape, points[:, 2].std()
    ((20, 3), Array(0., dtype=float32))
    """
    key, k = as_key(key), as_count(k, "k")
    method = as_choice(method, "method", ("spectral", "nystrom", "rff"))
    table, header = as_table(data, "data")
    axes = _principal_axes(table, rounding(data, table))
    reference = as_data(read_row(reference, "reference", header, table.shape[1])[0], "reference")
    if reference.size != axes.shape[1] or reference.ndim > 2:
        raise ValueError(
            f"reference must have shape ({axes.shape[1]},) like a row of data, got "
            f"{reference.shape}."
        )
    spread = np.linalg.norm(axes, axis=0)
    lengths = np.where(spread > _STILL * spread.max(), spread, spread.max())
    reference = reference.reshape(-1)
    dim = len(axes) if components is None else as_count(components, "components", 1)
    if dim > len(axes):
        raise ValueError(
            f"components={dim}, but data varies in only {len(axes)} directions. Lower it."
        )
    crowding = (k - 1) * 2 ** (-dim / 2)  # Σ k(x, y)² over the others, for independent points.
    if k > 1 and crowding < _LEAST_CROWDING:
        warn(
            f"In {dim} directions, {k} points have next to no repulsion, and are all but "
            "independent. Pass components=4 or so, to move in the leading directions only.",
        )
    kernel = Kernel(quality.Gaussian(np.zeros(dim), math.sqrt(0.5)), similarity.Gaussian(1.0))
    for_spectrum, for_points = jax.random.split(key)
    if method == "spectral":
        spectrum = spectral(kernel, rank)
    else:
        approximate = nystrom if method == "nystrom" else rff
        spectrum = approximate(for_spectrum, kernel, round_up(4 * k, 256) if rank is None else rank)
    white = KDPP(spectrum, k).sample(for_points, shape)
    if not is_traced((white, reference)):
        points = np.asarray(white, float) @ axes[:dim] + reference
        return in_data_precision(points, lengths)
    reference = check_resolvable(as_float(reference, "reference"), lengths, "The spread of data")
    offsets = jnp.matmul(white, as_float(axes[:dim], "data"), precision="highest")
    return offsets + jnp.broadcast_to(reference, offsets.shape)


def _principal_axes(table: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Rows A, longest first, with AᵀA the covariance, less whatever is only ``noise``."""
    if len(table) < 2:
        raise ValueError(f"data has {len(table)} rows, and a covariance takes at least 2.")
    spread = table.std(0, ddof=1)
    varies = spread > np.maximum(noise, _NOISE * spread.max())
    if not varies.any():
        raise ValueError("data is constant in every column, so there is no direction to move in.")
    # The rank is judged on standardised columns, where units play no part.
    units = Units(table.mean(0)[varies], spread[varies] * math.sqrt(len(table) - 1))
    standard = units.standard(table[:, varies])
    _, singular, right = np.linalg.svd(standard, full_matrices=False)
    real = singular > max(_COLLINEAR, np.linalg.norm(noise[varies] / spread[varies]) / 2)
    _, lengths, directions = np.linalg.svd(
        (singular[:, None] * right)[real] * spread[varies], full_matrices=False
    )
    signs = np.sign(np.take_along_axis(directions, np.abs(directions).argmax(1)[:, None], 1))
    axes = np.zeros((len(lengths), table.shape[1]))
    axes[:, varies] = lengths[:, None] * directions * signs
    return axes
