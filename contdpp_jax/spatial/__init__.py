"""Stationary determinantal point processes (DPPs) as models of regular point patterns.

Simulate a model in an observation window, fit it by maximum likelihood, and check the fit with
summary functions and a global envelope test.

All lengths are in the unit of the window's coordinates, such as metres, and an intensity is in
points per unit area. "Area" means length on a line, and volume in three dimensions.
"""

from contdpp_jax.spatial.envelopes import Envelope, envelope
from contdpp_jax.spatial.fields.raster import Raster
from contdpp_jax.spatial.fits.fitting import fit
from contdpp_jax.spatial.fits.result import Fit
from contdpp_jax.spatial.process import Process
from contdpp_jax.spatial.stationary.models import Bessel, Cauchy, Gauss, Matern, PowerExp
from contdpp_jax.spatial.summaries import empty_space, nearest_neighbour, ripley_k, ripley_l
from contdpp_jax.windows.window import Window

__all__ = [
    "Bessel",
    "Cauchy",
    "Envelope",
    "Fit",
    "Gauss",
    "Matern",
    "PowerExp",
    "Process",
    "Raster",
    "Window",
    "empty_space",
    "envelope",
    "fit",
    "nearest_neighbour",
    "ripley_k",
    "ripley_l",
]
