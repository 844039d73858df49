"""Plots of draws, intensities, spectra and chains."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from contdpp_jax.diagnostics import PairCorrelation
from contdpp_jax.diagnostics.mixing import as_chains
from contdpp_jax.ensembles import Ginibre, MultivariateJacobi
from contdpp_jax.ensembles.base import Ensemble
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.separable import is_separable, standardise
from contdpp_jax.kernels.support import box_of, data_rows, unweighted
from contdpp_jax.numerics.arrays import is_log_of_nonzero
from contdpp_jax.plot.axes import Axes, axes_or_new, dots
from contdpp_jax.plot.spatial import spatial_intensity
from contdpp_jax.plumbing.checks import as_choice, as_numpy
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.processes.dpp import DPP
from contdpp_jax.processes.kdpp import KDPP
from contdpp_jax.processes.statistics import set_statistics
from contdpp_jax.reading.names import named_axes
from contdpp_jax.reading.tables import read
from contdpp_jax.spatial.process import Process
from contdpp_jax.spectra.spectrum import Spectrum

# The number of draws behind an estimate that only has to be good enough to look at.
_SETS = 1024


def points(x: Any, ax: Axes | None = None, **options: Any) -> Axes:
    """Draw one set of points, or several sets of points on a line, as a scatter plot.

    Args:
        x: An array, a table or a ``PointSet``. One set, ``(n, d)`` or ``(n,)``, is drawn by its
            first two coordinates, or by the columns that are named as x and y. Several sets
            ``(m, n, 1)`` are drawn one above another.
        ax: The Axes to draw on. By default a new figure is made.
        **options: Keywords for ``Axes.scatter``.

    Returns:
        The Axes that were drawn on.

    Raises:
        ValueError: If ``x`` has any other shape.

    Examples:
        >>> ax = cd.plot.points(jnp.eye(2))
    """
    values = _first_axes(x.points if isinstance(x, PointSet) else x)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 and (values.ndim != 3 or values.shape[2] != 1):
        raise ValueError(
            f"x must have shape (n, d) or (m, n, 1), got {values.shape}. Index one set."
        )
    mask = np.asarray(x.mask) if isinstance(x, PointSet) else np.ones(values.shape[:-1], bool)
    ax = axes_or_new(ax)
    if values.shape[-1] == 1:
        set_index = np.nonzero(np.atleast_2d(mask))[0]
        ax.scatter(values[mask], set_index, **dots(mask.sum(), 14) | options)
        ax.set(xlabel="x", ylabel="set")
    else:
        ax.scatter(values[mask, 0], values[mask, 1], **dots(mask.sum(), 18) | options)
        ax.set_aspect("equal")
    return ax


def _first_axes(x: Any) -> np.ndarray:
    """Read points as NumPy, with any columns that are named as a plane's x and y in front."""
    values, header = read(x, "x")
    values = as_numpy(values, "x")
    return values[..., named_axes(header.names or (), 2) or slice(None)]


def intensity(
    process: KDPP | DPP | Process | Ensemble,
    ax: Axes | None = None,
    limits: Any = None,
    **options: Any,
) -> Axes:
    """Draw a process's intensity, the expected number of points per unit of length or area.

    It is a curve in one dimension, and an image in two. If the quality is rows of data, each row's
    chance of being in a set is drawn instead.

    Args:
        process: A ``KDPP``, a ``DPP``, an ensemble or a ``spatial.Process``, such as a fit's. A
            spatial process is drawn within its window. A β-ensemble's intensity is estimated from
            draws.
        ax: The Axes to draw on. By default a new figure is made.
        limits: The corners ``(low, high)`` of the box to show, each a scalar or ``(d,)``. By
            default the box holds nearly all of the intensity. It is ignored for rows of data.
        **options: Keywords for ``Axes.plot`` in one dimension, and ``Axes.pcolormesh`` in two. For
            rows of data they go to ``Axes.vlines`` and ``Axes.scatter``.

    Returns:
        The Axes that were drawn on.

    Raises:
        ValueError: If the process has more than two dimensions.

    Examples:
        >>> kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Gaussian(0.5))
        >>> ax = cd.plot.intensity(cd.KDPP(cd.spectral(kernel, rank=16), k=3))
    """
    if isinstance(process, Process):
        return spatial_intensity(process, ax, limits, **options)
    dim = process.dim
    if dim > 2:
        raise ValueError(f"The intensity can be drawn in 1 or 2 dimensions, not {dim}.")
    if isinstance(process, Ginibre | MultivariateJacobi):
        return _over_a_box(process.intensity, dim, limits, _ensemble_limits(process), ax, options)
    if isinstance(process, Ensemble):
        return _histogram(process, axes_or_new(ax), limits, options)
    if (rows := data_rows(process.kernel.quality)) is not None:
        return _chances(np.asarray(rows), process.intensity(rows), axes_or_new(ax), options)
    function = functools.partial(process.intensity, num_samples=None if dim == 1 else _SETS)
    default = _limits(unweighted(process.kernel.quality)) if limits is None else None
    return _over_a_box(function, dim, limits, default, ax, options)


def _over_a_box(
    function: Callable, dim: int, limits: Any, default: Any, ax: Axes | None, options: dict
) -> Axes:
    """Draw an intensity ``function`` as a curve or an image, within ``limits`` or ``default``."""
    limits = default if limits is None else limits
    low, high = (np.broadcast_to(as_numpy(limit, "limits"), (dim,)) for limit in limits)
    ticks = np.linspace(low, high, 400 if dim == 1 else 64)
    ax = axes_or_new(ax)
    if dim == 1:
        ax.plot(ticks, function(ticks), **options)
        ax.set(xlabel="x", ylabel="intensity")
        return ax
    values = function(np.stack(np.meshgrid(*ticks.T), axis=-1))
    style: dict[str, Any] = {"cmap": "Blues", "shading": "gouraud", "vmin": 0, **options}
    image = ax.pcolormesh(*ticks.T, values, **style)
    ax.figure.colorbar(image, ax=ax, label="intensity", shrink=0.8)
    ax.set_aspect("equal")
    return ax


def _ensemble_limits(ensemble: Ginibre | MultivariateJacobi) -> tuple[float, float]:
    """The default (low, high) for an ensemble's intensity.

    For the Jacobi ensemble the cube's faces are left out, since the intensity may be infinite
    there.
    """
    reach = np.sqrt(ensemble.n) + 2
    return (-reach, reach) if isinstance(ensemble, Ginibre) else (0.005, 0.995)


def _histogram(ensemble: Ensemble, ax: Axes, limits: Any, options: dict) -> Axes:
    """Draw a β-ensemble's intensity, which has no closed form, as estimated from 100,000 points."""
    sets = math.ceil(100_000 / ensemble.n)
    x = np.ravel(ensemble.sample(jax.random.key(0), sets))
    counts, edges = np.histogram(x, 80, None if limits is None else tuple(np.ravel(limits)))
    ax.plot((edges[:-1] + edges[1:]) / 2, counts / (sets * np.diff(edges)), **options)
    ax.set(xlabel="x", ylabel="intensity", ylim=(0, None))
    return ax


def _chances(rows: np.ndarray, chances: Any, ax: Axes, options: dict[str, Any]) -> Axes:
    """Draw the intensity on rows of data, which is each row's chance of being in a set."""
    if rows.shape[1] == 1:
        ax.vlines(rows[:, 0], 0, chances, **options)
        ax.set(xlabel="x", ylabel="chance")
        return ax
    markers = ax.scatter(*rows.T, **{"c": chances, "cmap": "Blues", "vmin": 0, **options})
    ax.figure.colorbar(markers, ax=ax, label="chance", shrink=0.8)
    ax.set_aspect("equal")
    return ax


def _limits(quality: Quality) -> tuple[Any, Any]:
    """The corners of a box that holds the quality's support, or nearly all of its mass."""
    reach = 3.5  # An unbounded quality is drawn this many scales either side of its centre.
    box = box_of(quality)
    if box is not None:
        return box
    if is_separable(quality):
        frame = standardise(quality).frame
        return frame.loc - reach * frame.lengths(), frame.loc + reach * frame.lengths()
    low, high = np.quantile(quality.sample(jax.random.key(0), (_SETS,)), [0.005, 0.995], axis=0)
    return low - (high - low) / 4, high + (high - low) / 4


def pair_correlation(estimate: PairCorrelation, ax: Axes | None = None, **options: Any) -> Axes:
    """Draw an estimated pair correlation g(r), beside the value 1 of a Poisson process.

    The bars are two standard errors of the mean over the sets. They are not an envelope: a single
    pattern of the same process strays much further.

    Args:
        estimate: The result of ``diagnostics.pair_correlation``.
        ax: The Axes to draw on. By default a new figure is made.
        **options: Keywords for ``Axes.errorbar``.

    Returns:
        The Axes that were drawn on.

    Examples:
        >>> estimate = cd.diagnostics.PairCorrelation([1, 2], [0.5, 1], [0.1, 0.1])
        >>> ax = cd.plot.pair_correlation(estimate)
    """
    ax = axes_or_new(ax)
    ax.axhline(1, color="0.6", linestyle=":")
    ax.errorbar(
        estimate.radius,
        estimate.value,
        2 * np.nan_to_num(estimate.standard_error),
        **{"fmt": "o-", "markersize": 3, **options},
    )
    bars = " ± 2 standard errors" if np.isfinite(estimate.standard_error).any() else ""
    ax.set(xlabel="distance r", ylabel=f"pair correlation g(r){bars}")
    return ax


def eigenvalues(spectrum: Spectrum, ax: Axes | None = None, **options: Any) -> Axes:
    """Draw log10 of a spectrum's listed eigenvalues against their index, from 1.

    Eigenvalues that are zero within rounding are left out.

    Args:
        spectrum: A ``Spectrum``, as from ``spectral``, ``nystrom`` or ``rff``.
        ax: The Axes to draw on. By default a new figure is made.
        **options: Keywords for ``Axes.plot``.

    Returns:
        The Axes that were drawn on.

    Examples:
        >>> kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Gaussian(0.5))
        >>> ax = cd.plot.eigenvalues(cd.spectral(kernel, rank=16))
    """
    logs = np.asarray(spectrum.log_eigenvalues)
    ax = axes_or_new(ax)
    logs = logs[np.asarray(is_log_of_nonzero(spectrum.log_eigenvalues))]
    ax.plot(np.arange(1, len(logs) + 1), logs / np.log(10), **options)
    ax.set(xlabel="index n", ylabel=r"$\log_{10} \lambda_n$")
    return ax


def trace(chains: Any, ax: Axes | None = None, statistic: str = "spacing", **options: Any) -> Axes:
    """Draw a statistic of each draw against the draw's number, with one line for each chain.

    Args:
        chains: The result of ``run_chains``, or ``(chains, draws, n, d)`` points. It may also be a
            ``(chains, draws)`` array of any statistic, which is drawn as it is.
        ax: The Axes to draw on. By default a new figure is made.
        statistic: ``"size"``, the number of points; ``"spacing"``, the mean distance to a nearest
            neighbour; or ``"centre"`` or ``"spread"``, the mean or the standard deviation of the
            first coordinate. For a ``(chains, draws)`` array it is only the axis's label.
        **options: Keywords for ``Axes.plot``.

    Returns:
        The Axes that were drawn on.

    Raises:
        ValueError: If ``chains`` has another shape, or ``statistic`` is needed and is unknown.

    Examples:
        >>> ax = cd.plot.trace(jax.random.normal(jax.random.key(0), (4, 50)), statistic="entropy")
    """
    if np.ndim(getattr(chains, "points", chains)) != 2:
        sets, units = as_chains(chains, 1)
        statistics = set_statistics(sets)
        chains = np.asarray(statistics[as_choice(statistic, "statistic", list(statistics))], float)
        chains = chains * (1 if statistic == "size" else units.unit)
        chains += units.origin if statistic == "centre" else 0
    series = np.atleast_3d(as_numpy(chains, "chains"))[..., 0]
    ax = axes_or_new(ax)
    ax.plot(series.T, **{"linewidth": 0.8, **options})
    ax.set(xlabel="draw", ylabel=statistic)
    return ax
