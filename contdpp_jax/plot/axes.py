"""The import of Matplotlib, which is optional, and the helpers that all plots share."""

from typing import Any

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path
except ImportError as error:
    raise ImportError(
        "contdpp_jax.plot needs Matplotlib: pip install matplotlib, or install this package's "
        "[plot] extra."
    ) from error

__all__ = ["Axes", "Path", "PathPatch", "axes_or_new"]


def axes_or_new(ax: Axes | None) -> Axes:
    """The given Axes, or those of a new figure if ``ax`` is None."""
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def dots(count: int, size: float) -> dict[str, Any]:
    """Keywords for a scatter plot of ``count`` dots, each of area ``size`` if there are few."""
    few = 600  # Beyond this many, the dots shrink so that their total area stays the same.
    if count <= few:
        return {"s": size}
    return {"s": size * few / count, "linewidths": 0, "rasterized": True}
