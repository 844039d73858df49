"""Diverse perturbations of a reference point, shaped by data.

The points are drawn from a k-DPP in whitened coordinates, where the data's covariance is the
identity. The data's principal axes then map them to offsets from the reference.
"""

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
from contdpp_jax.plumbing.checks import (
    as_choice,
    as_count,
    as_data,
    as_float,
    as_key,
    is_traced,
    round_up,
    warn,
)
from contdpp_jax.plumbing.units import Units, in_data_precision
from contdpp_jax.processes.kdpp import KDPP
from contdpp_jax.reading.tables import as_table, read_row, rounding
from contdpp_jax.spectra.nystrom import nystrom
from contdpp_jax.spectra.rff import rff
from contdpp_jax.spectra.spectral import spectral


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
    """Draw k mutually repelling points around a reference, in the directions that data varies.

    As in Affandi, Fox and Taskar, the points are a k-DPP with a Gaussian similarity and a Gaussian
    quality. The similarity has the covariance Σ of ``data``, and the quality has Γ = Σ/2 about
    ``reference``. Constant and collinear columns keep their relations.

    Only ``key`` and ``reference`` may be traced. The other arguments are static under ``jit``.

    Args:
        key: A PRNG key.
        data: ``(n, d)`` rows, as a list, an array or a data frame. There may be fewer rows than
            columns.
        reference: A ``(d,)`` point, in the data's units. If it has names, they are matched to the
            columns of ``data``.
        k: The number of points in a set.
        components: How many leading principal components to move in. The default is all that vary.
            Repulsion fades as 2^(-components / 2), and a warning says when it is gone.
        method: How the kernel is decomposed: ``"spectral"``, which is exact, or one of the
            approximations ``"nystrom"`` and ``"rff"``.
        rank: The rank of that decomposition. For the approximations the default is 256, or 4k
            rounded up if that is more.
        shape: The shape of the batch of independent sets.

    Returns:
        ``(*shape, k, d)`` points, with the units and the columns of ``data``. Where float32 would
        lose their digits, as it would for map coordinates, an eager call gives float64 NumPy.

    Raises:
        ValueError: If ``data`` has fewer than two rows or is constant, if ``reference`` is not like
            one of its rows, or if ``data`` varies in fewer than ``components`` directions.

    Examples:
        >>> data = np.random.default_rng(0).normal(size=(100, 3)) * [5, 1, 0]
        >>> points = cd.diverse_perturbations(jax.random.key(0), data, [0, 0, 7], k=20)
        >>> points.shape, points[:, 2].std()
        ((20, 3), Array(0., dtype=float32))
    """
    # A column with less than this share of the widest spread needs no more digits than the widest.
    negligible_spread = 1e-6
    least_crowding = 0.05  # With less crowding than this, the points hardly repel each other.

    key = as_key(key)
    k = as_count(k, "k")
    method = as_choice(method, "method", ("spectral", "nystrom", "rff"))
    table, header = as_table(data, "data")
    axes = _principal_axes(table, rounding(data, table))
    reference = read_row(reference, "reference", header, table.shape[1])[0]
    reference = as_data(reference, "reference")
    if reference.size != axes.shape[1] or reference.ndim > 2:
        raise ValueError(
            f"reference must have shape ({axes.shape[1]},) like a row of data, got "
            f"{reference.shape}."
        )
    spread = np.linalg.norm(axes, axis=0)
    lengths = np.where(spread > negligible_spread * spread.max(), spread, spread.max())
    reference = reference.reshape(-1)
    dim = len(axes) if components is None else as_count(components, "components", 1)
    if dim > len(axes):
        raise ValueError(
            f"components={dim}, but data varies in only {len(axes)} directions. Lower it."
        )
    # The crowding is the expected sum of a point's squared similarities to the other points, if all
    # were independent.
    crowding = (k - 1) * 2 ** (-dim / 2)
    if k > 1 and crowding < least_crowding:
        warn(
            f"In {dim} directions, {k} points have next to no repulsion, and are all but "
            "independent. Pass components=4 or so, to move in the leading directions only.",
        )
    kernel = Kernel(quality.Gaussian(np.zeros(dim), math.sqrt(0.5)), similarity.Gaussian(1.0))
    spectrum_key, points_key = jax.random.split(key)
    if method == "spectral":
        spectrum = spectral(kernel, rank)
    else:
        approximate = nystrom if method == "nystrom" else rff
        spectrum = approximate(spectrum_key, kernel, round_up(4 * k, 256) if rank is None else rank)
    white = KDPP(spectrum, k).sample(points_key, shape)
    if not is_traced((white, reference)):
        points = np.asarray(white, float) @ axes[:dim] + reference
        return in_data_precision(points, lengths)
    reference = check_resolvable(as_float(reference, "reference"), lengths, "The spread of data")
    offsets = jnp.matmul(white, as_float(axes[:dim], "data"), precision="highest")
    return offsets + jnp.broadcast_to(reference, offsets.shape)


def _principal_axes(table: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The principal axes of ``(n, d)`` rows, as the rows of A, where AᵀA is the covariance.

    The longest comes first. Directions are left out if they vary by no more than ``noise``, the
    ``(d,)`` rounding errors of the columns.
    """
    constant_share = 1e-12  # A column with less than this share of the widest spread is constant.
    least_singular = 1e-10  # A smaller spread of standardised data is only float64 rounding.
    if len(table) < 2:
        raise ValueError(f"data has {len(table)} rows, and a covariance takes at least 2.")
    spread = table.std(0, ddof=1)
    varies = spread > np.maximum(noise, constant_share * spread.max())
    if not varies.any():
        raise ValueError("data is constant in every column, so there is no direction to move in.")
    # The rank is judged on standardised columns, where units play no part.
    units = Units(table.mean(0)[varies], spread[varies] * math.sqrt(len(table) - 1))
    standard = units.standard(table[:, varies])
    _, singular, right = np.linalg.svd(standard, full_matrices=False)
    is_significant = singular > max(
        least_singular, np.linalg.norm(noise[varies] / spread[varies]) / 2
    )
    _, lengths, directions = np.linalg.svd(
        (singular[:, None] * right)[is_significant] * spread[varies], full_matrices=False
    )
    # An SVD leaves the signs free, so each direction's largest entry is made positive.
    largest = np.abs(directions).argmax(1)[:, None]
    signs = np.sign(np.take_along_axis(directions, largest, 1))
    axes = np.zeros((len(lengths), table.shape[1]))
    axes[:, varies] = lengths[:, None] * directions * signs
    return axes
