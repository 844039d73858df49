"""Matplotlib, which is optional."""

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
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax
