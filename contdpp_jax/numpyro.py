"""A k-DPP as a NumPyro distribution."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.quality import Uniform
from contdpp_jax.processes.kdpp import KDPP
from contdpp_jax.processes.pathwise import is_covered

try:
    # Through the parent: ArviZ 1 leaves a lazy ``numpyro``, which would load a submodule twice.
    from numpyro import distributions
except ImportError as error:
    raise ImportError(
        "contdpp_jax.numpyro needs NumPyro: pip install numpyro, or install this package's "
        "[numpyro] extra."
    ) from error

__all__ = ["KDPPDistribution"]


class KDPPDistribution(distributions.Distribution):
    """``process`` as a prior or a likelihood, with events of shape ``(k, d)``.

    Where a hyperparameter is latent, build the spectrum inside the model with a ``rank``.

    >>> from contdpp_jax.numpyro import KDPPDistribution
    >>> kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Gaussian(0.5))
    >>> KDPPDistribution(cd.KDPP(cd.spectral(kernel, rank=16), k=3)).event_shape
    (3, 1)
    """

    pytree_data_fields = ("process",)

    def __init__(self, process: KDPP, *, validate_args: bool | None = None) -> None:
        if not isinstance(process, KDPP):
            raise ValueError(
                f"process must be a cd.KDPP, got {type(process).__name__}. For a DPP, whose size "
                "varies, add its log_prob with numpyro.factor."
            )
        self.process = process
        super().__init__(event_shape=(process.k, process.spectrum.dim), validate_args=validate_args)

    @distributions.constraints.dependent_property(is_discrete=False, event_dim=2)
    def support(self) -> Any:  # type: ignore[override]
        quality, constraints = self.process.spectrum.kernel.quality, distributions.constraints
        if not isinstance(quality, Uniform):
            return constraints.real_matrix
        low, high = (jnp.broadcast_to(edge, self.event_shape) for edge in quality._extent())
        return constraints.independent(constraints.interval(low, high), 2)

    @property
    def has_rsample(self) -> bool:
        """Whether draws carry an unbiased pathwise gradient."""
        return is_covered(self.process.spectrum)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.process.sample(key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.process.log_prob(value)
