"""Windows, summary functions and envelopes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from contdpp_jax.numerics.checks import as_numpy
from contdpp_jax.numerics.isotropic import ball
from contdpp_jax.plot.axes import Axes, Path, PathPatch, axes_or_new, dots
from contdpp_jax.reading.tables import as_distances
from contdpp_jax.spatial import summaries
from contdpp_jax.spatial.envelopes import Envelope
from contdpp_jax.spatial.process import Process
from contdpp_jax.windows.window import Window, as_site

_PIXELS = 160  # Along a side of an intensity's picture.
_SYMBOLS: dict[Any, str] = {
    summaries.ripley_k: "K(r)",
    summaries.ripley_l: "L(r)",
    summaries.nearest_neighbour: "G(r)",
    summaries.empty_space: "F(r)",
}


def window(window: Window, points: Any = None, ax: Axes | None = None, **options: Any) -> Axes:
    """A window, with any one pattern of ``points``; those outside it are red crosses.

    A box in three dimensions is seen along its last axis.

    >>> ax = cd.plot.window(cd.spatial.Window.box([0, 0], [2, 1]), [[0.5, 0.5], [1.5, 0.2]])
    """
    site = as_site(window)
    x, _, mask, outside = site.read([] if points is None else points, "points")
    if mask.ndim != 1:
        raise ValueError(f"points must be one pattern, got {mask.shape[:-1]}. Index one.")
    x, ax = np.pad(x, ((0, 0), (0, 1))), axes_or_new(ax)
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


def summary_function(
    statistic: Callable[..., Any],
    points: Any,
    window: Window,
    radii: Any = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """K, L, G or F of a pattern, beside a Poisson process's. Several patterns get a line each.

    >>> square, x = cd.spatial.Window.box([0, 0], [1, 1]), np.random.default_rng(0).random((50, 2))
    >>> ax = cd.plot.summary_function(cd.spatial.nearest_neighbour, x, square)
    """
    site = as_site(window)
    count = max(float(site.observed(points, "points").mask.sum(-1).mean()), 1)
    radii = summaries.usual_radii(window, count) if radii is None else radii
    radii = as_distances(radii, "radii", site.header)
    values, ax = np.reshape(statistic(points, window, radii), (-1, len(radii))), axes_or_new(ax)
    ax.plot(radii, values.T, **options)
    symbol, volumes = _SYMBOLS.get(statistic, ""), ball(site.dim) * radii**site.dim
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
    """The observed curve in its 95% global envelope; if ``centred``, less the model's mean curve.

    >>> r = np.arange(1.0, 4.0)
    >>> ax = cd.plot.envelope(cd.spatial.Envelope(r, r**1.5, r - 1, r + 1, 0.01, r))
    """
    radii, observed, lower, upper, p_value, central = result
    base, ax = central if centred else 0 * central, axes_or_new(ax)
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
    """``intensity``, for a process on a window."""
    frame, dim = process.window, process.window.dim
    if dim > 2:
        raise ValueError(f"The intensity can be drawn in 1 or 2 dimensions, not {dim}.")
    limits = (frame.low, frame.high) if limits is None else limits
    low, high = (np.broadcast_to(as_numpy(limit, "limits"), (dim,)) for limit in limits)
    ticks, ax = low + (np.arange(_PIXELS)[:, None] + 0.5) / _PIXELS * (high - low), axes_or_new(ax)
    if dim == 1:
        ax.plot(ticks, process.intensity(ticks), **options)
        ax.set(xlabel="x", ylabel="intensity")
        return ax
    places = np.stack(np.meshgrid(*ticks.T), axis=-1)
    values = np.ma.masked_array(process.intensity(places), ~frame.contains(places))
    image = ax.pcolormesh(*ticks.T, values, **{"cmap": "Blues", "vmin": 0, **options})
    ax.figure.colorbar(image, ax=ax, label="intensity", shrink=0.8)
    _outline(frame, ax, facecolor="none")
    return ax


def _outline(window: Window, ax: Axes, **style: Any) -> None:
    site = as_site(window)
    rings = (
        Path(site.units.origin[:2] + site.unit * ring, closed=True) for ring in site.region.rings()
    )
    ax.add_patch(PathPatch(Path.make_compound_path(*rings), edgecolor="0.3", **style))
    ax.set_aspect("equal")
    ax.ticklabel_format(style="plain", useOffset=False)
