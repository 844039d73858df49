"""Continuous determinantal point processes in JAX.

A ``Kernel`` says what L is, and a ``KDPP`` or ``DPP`` of it draws and scores sets of points. A
``Spectrum`` holds a kernel's eigenvalues and eigenfunctions, for those who want to choose a rank.
"""

import importlib as _importlib
import sys as _sys
from types import ModuleType as _ModuleType

from contdpp_jax import diagnostics, ensembles, finite, spatial
from contdpp_jax.applications import mocap
from contdpp_jax.applications.mixtures.model import RepulsiveMixture
from contdpp_jax.applications.mixtures.result import MixtureFit
from contdpp_jax.applications.perturbations import diverse_perturbations
from contdpp_jax.execution.status import ConvergenceWarning
from contdpp_jax.kernels import quality, similarity
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.learning.expectation import expectation
from contdpp_jax.learning.fitting import fit
from contdpp_jax.learning.likelihood import log_likelihood
from contdpp_jax.learning.parameters import constrain, unconstrain
from contdpp_jax.learning.result import Fit
from contdpp_jax.mcmc.birth_death import BirthDeath
from contdpp_jax.mcmc.chains import Chains, run_chains
from contdpp_jax.mcmc.gibbs import Gibbs
from contdpp_jax.mcmc.metropolis import Metropolis
from contdpp_jax.mcmc.sampler import ChainState
from contdpp_jax.mcmc.tilts import GaussianTilt
from contdpp_jax.plumbing.module import static
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.runtime_checks import checked
from contdpp_jax.processes.dpp import DPP
from contdpp_jax.processes.kdpp import KDPP
from contdpp_jax.routes.base import TruncationWarning
from contdpp_jax.spectra.nystrom import nystrom
from contdpp_jax.spectra.rff import rff
from contdpp_jax.spectra.spectral import spectral
from contdpp_jax.spectra.spectrum import Spectrum

__version__ = "0.1.0"

__all__ = [
    "DPP",
    "KDPP",
    "BirthDeath",
    "ChainState",
    "Chains",
    "ConvergenceWarning",
    "Fit",
    "GaussianTilt",
    "Gibbs",
    "Kernel",
    "Metropolis",
    "MixtureFit",
    "PointSet",
    "RepulsiveMixture",
    "Spectrum",
    "TruncationWarning",
    "checked",
    "constrain",
    "diagnostics",
    "diverse_perturbations",
    "ensembles",
    "expectation",
    "finite",
    "fit",
    "log_likelihood",
    "mocap",
    "nystrom",
    "quality",
    "rff",
    "run_chains",
    "similarity",
    "spatial",
    "spectral",
    "static",
    "unconstrain",
]

# So that ``from contdpp_jax.mocap import read_amc`` works as the attribute suggests.
_sys.modules.update(
    {f"{__name__}.{m.__name__.rpartition('.')[2]}": m for m in (mocap, quality, similarity)}
)


def __getattr__(name: str) -> _ModuleType:
    """``plot`` and ``numpyro`` need optional packages, so they load on first use."""
    if name in ("plot", "numpyro"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
