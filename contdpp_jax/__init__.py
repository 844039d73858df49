"""Continuous determinantal point processes in JAX.

A ``Kernel`` says what L is, a ``Spectrum`` holds its eigenvalues and eigenfunctions, and a
``KDPP`` or ``DPP`` draws and scores sets of points.
"""

from contdpp_jax import diagnostics, finite
from contdpp_jax.kernels import quality, similarity
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.learning.expectation import expectation
from contdpp_jax.learning.fitting import Fit, fit
from contdpp_jax.learning.likelihood import log_likelihood
from contdpp_jax.learning.parameters import constrain, unconstrain
from contdpp_jax.mcmc.birth_death import BirthDeath
from contdpp_jax.mcmc.chains import Chains, run_chains
from contdpp_jax.mcmc.gibbs import GaussianTilt, Gibbs
from contdpp_jax.mcmc.metropolis import Metropolis
from contdpp_jax.numerics.module import static
from contdpp_jax.processes.common import TruncationWarning
from contdpp_jax.processes.dpp import DPP
from contdpp_jax.processes.kdpp import KDPP
from contdpp_jax.processes.pointset import PointSet
from contdpp_jax.spectra.nystrom import nystrom
from contdpp_jax.spectra.rff import rff
from contdpp_jax.spectra.spectral import spectral
from contdpp_jax.spectra.spectrum import Spectrum

__version__ = "0.1.0"

__all__ = [
    "DPP",
    "KDPP",
    "BirthDeath",
    "Chains",
    "Fit",
    "GaussianTilt",
    "Gibbs",
    "Kernel",
    "Metropolis",
    "PointSet",
    "Spectrum",
    "TruncationWarning",
    "constrain",
    "diagnostics",
    "expectation",
    "finite",
    "fit",
    "log_likelihood",
    "nystrom",
    "quality",
    "rff",
    "run_chains",
    "similarity",
    "spectral",
    "static",
    "unconstrain",
]
