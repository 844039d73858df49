"""Matplotlib, which is optional."""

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

_FEW_DOTS = 600


def axes_or_new(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def dots(count: int, size: float) -> dict[str, Any]:
    """The style of a scatter plot. Beyond a few hundred, the dots shrink and share their ink."""
    if count <= _FEW_DOTS:
        return {"s": size}
    return {"s": size * _FEW_DOTS / count, "linewidths": 0, "rasterized": True}
