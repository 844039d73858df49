"""Plots of windows, summary functions and envelopes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from contdpp_jax.numerics.isotropic import ball
from contdpp_jax.plot.axes import Axes, Path, PathPatch, axes_or_new, dots
from contdpp_jax.plumbing.checks import as_numpy
from contdpp_jax.reading.tables import as_distances
from contdpp_jax.spatial import summaries
from contdpp_jax.spatial.envelopes import Envelope
from contdpp_jax.spatial.process import Process
from contdpp_jax.windows.window import Window, as_site


def window(window: Window, points: Any = None, ax: Axes | None = None, **options: Any) -> Axes:
    """Draw a window, and optionally one pattern of points in it.

    Args:
        window: A ``spatial.Window``. A box in three dimensions is seen along its last axis.
        points: One pattern of ``(n, d)`` points, in the window's coordinates. Any that are outside
            the window are drawn as red crosses.
        ax: The Axes to draw on. By default a new figure is made.
        **options: Keywords for the ``Axes.scatter`` that draws the points inside.

    Returns:
        The Axes that were drawn on.

    Raises:
        ValueError: If ``window`` is not a ``Window``, or ``points`` holds several patterns.

    Examples:
        >>> ax = cd.plot.window(cd.spatial.Window.box([0, 0], [2, 1]), [[0.5, 0.5], [1.5, 0.2]])
    """
    site = as_site(window)
    x, _, mask, outside = site.read([] if points is None else points, "points")
    if mask.ndim != 1:
        raise ValueError(f"points must be one pattern, got {mask.shape[:-1]}. Index one.")
    x = np.pad(x, ((0, 0), (0, 1)))  # This gives points on a line a second coordinate.
    ax = axes_or_new(ax)
    if site.dim == 1:
        ax.plot([*window.low, *window.high], [0, 0], "|-", color="0.6", zorder=0)
        ax.set_yticks([])
    else:
        _outline(window, ax, facecolor="0.95", zorder=0)
    ax.scatter(*x[mask & ~outside, :2].T, **dots(mask.sum(), 14) | options)
    if outside.any():
        ax.scatter(*x[outside, :2].T, marker="x", color="tab:red")
    ax.autoscale_view()
    return ax


# The axis label of each summary function whose curve for a Poisson process is known.
_SYMBOLS: dict[Any, str] = {
    summaries.ripley_k: "K(r)",
    summaries.ripley_l: "L(r)",
    summaries.nearest_neighbour: "G(r)",
    summaries.empty_space: "F(r)",
}


def summary_function(
    statistic: Callable[..., Any],
    points: Any,
    window: Window,
    radii: Any = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Draw a pattern's summary function K, L, G or F, beside that of a Poisson process.

    Args:
        statistic: ``ripley_k``, ``ripley_l``, ``nearest_neighbour`` or ``empty_space`` from
            ``cd.spatial``. Any other function of ``(points, window, radii)`` is drawn with no
            Poisson curve.
        points: One pattern of ``(n, d)`` points, or a batch or a list of them, which get a line
            each.
        window: The ``spatial.Window`` in which they were seen.
        radii: ``(r,)`` distances, in the window's units. By default they run to a quarter of the
            window's least width, or to a few spacings of the points if that is less.
        ax: The Axes to draw on. By default a new figure is made.
        **options: Keywords for the ``Axes.plot`` that draws the patterns' curves.

    Returns:
        The Axes that were drawn on.

    Raises:
        ValueError: If ``window`` is not a ``Window``, or a point is outside it.

    Examples:
        >>> square = cd.spatial.Window.box([0, 0], [1, 1])
        >>> x = np.random.default_rng(0).random((50, 2))
        >>> ax = cd.plot.summary_function(cd.spatial.nearest_neighbour, x, square)
    """
    site = as_site(window)
    count = max(float(site.observed(points, "points").mask.sum(-1).mean()), 1)
    radii = summaries.usual_radii(window, count) if radii is None else radii
    radii = as_distances(radii, "radii", site.header)
    values = np.reshape(statistic(points, window, radii), (-1, len(radii)))
    ax = axes_or_new(ax)
    ax.plot(radii, values.T, **options)
    symbol = _SYMBOLS.get(statistic, "")
    volumes = ball(site.dim) * radii**site.dim
    if symbol:
        chance = -np.expm1(-count / window.area * volumes)
        poisson = {"K": volumes, "L": radii}.get(symbol[0], chance)
        ax.plot(radii, poisson, color="0.5", linestyle=":", label="Poisson")
        ax.legend()
    ax.set(xlabel="distance r", ylabel=symbol)
    return ax


def envelope(
    result: Envelope, ax: Axes | None = None, centred: bool = True, **options: Any
) -> Axes:
    """Draw an observed summary function within a model's 95% global envelope.

    Values outside the envelope are marked in red, and the title gives the test's p-value.

    Args:
        result: The ``Envelope`` that ``spatial.envelope`` returns.
        ax: The Axes to draw on. By default a new figure is made.
        centred: Whether to subtract the model's mean curve from everything that is drawn.
        **options: Keywords for the ``Axes.plot`` that draws the observed curve.

    Returns:
        The Axes that were drawn on.

    Examples:
        >>> r = np.arange(1.0, 4.0)
        >>> ax = cd.plot.envelope(cd.spatial.Envelope(r, r**1.5, r - 1, r + 1, 0.01, r))
    """
    radii, observed, lower, upper, p_value, central = result
    base = central if centred else 0 * central
    ax = axes_or_new(ax)
    ax.fill_between(radii, lower - base, upper - base, color="0.85", label="95% global envelope")
    ax.plot(radii, central - base, color="0.5", linestyle=":")
    ax.plot(radii, observed - base, **{"label": "observed", **options})
    beyond = (observed < lower) | (observed > upper)
    ax.scatter(radii[beyond], (observed - base)[beyond], s=12, color="tab:red", zorder=3)
    label = "statistic, less the model's mean" if centred else "statistic"
    ax.set(xlabel="distance r", ylabel=label, title=f"p = {p_value:.3g}")
    ax.legend()
    return ax


def spatial_intensity(process: Process, ax: Axes | None, limits: Any, **options: Any) -> Axes:
    """Draw ``plot.intensity`` for a process on a window."""
    pixels = 160  # The number of values along each side of the picture.
    window = process.window
    dim = process.window.dim
    if dim > 2:
        raise ValueError(f"The intensity can be drawn in 1 or 2 dimensions, not {dim}.")
    limits = (window.low, window.high) if limits is None else limits
    low, high = (np.broadcast_to(as_numpy(limit, "limits"), (dim,)) for limit in limits)
    ticks = low + (np.arange(pixels)[:, None] + 0.5) / pixels * (high - low)
    ax = axes_or_new(ax)
    if dim == 1:
        ax.plot(ticks, process.intensity(ticks), **options)
        ax.set(xlabel="x", ylabel="intensity")
        return ax
    grid = np.stack(np.meshgrid(*ticks.T), axis=-1)
    values = np.ma.masked_array(process.intensity(grid), ~window.contains(grid))
    image = ax.pcolormesh(*ticks.T, values, **{"cmap": "Blues", "vmin": 0, **options})
    ax.figure.colorbar(image, ax=ax, label="intensity", shrink=0.8)
    _outline(window, ax, facecolor="none")
    return ax


def _outline(window: Window, ax: Axes, **style: Any) -> None:
    """Draw a window's edge and its holes as one patch, in the user's coordinates."""
    site = as_site(window)
    rings = (
        Path(site.units.origin[:2] + site.unit * ring, closed=True) for ring in site.region.rings()
    )
    ax.add_patch(PathPatch(Path.make_compound_path(*rings), edgecolor="0.3", **style))
    ax.set_aspect("equal")
    ax.ticklabel_format(style="plain", useOffset=False)
