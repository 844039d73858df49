"""A k-DPP as a NumPyro distribution."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.base import Quality
from contdpp_jax.kernels.quality import Uniform
from contdpp_jax.kernels.separable import standardise
from contdpp_jax.processes.base import as_route
from contdpp_jax.processes.kdpp import KDPP

try:
    # Through the parent: ArviZ 1 leaves a lazy ``numpyro``, which would load a submodule twice.
    from numpyro import distributions
except ImportError as error:
    raise ImportError(
        "contdpp_jax.numpyro needs NumPyro: pip install numpyro, or install this package's "
        "[numpyro] extra."
    ) from error

__all__ = ["KDPPDistribution"]


class _Support(distributions.constraints.interval):
    """Sets of points in a quality's box, or in all of space.

    It is an ``interval`` because that is how NumPyro tells that a support may depend on latent
    values. It would map the draws of any other back with the values that the run started from.
    """

    event_dim = 2

    def __init__(self, quality: Quality) -> None:
        self.quality = quality

    @property
    def lower_bound(self) -> Array:  # type: ignore[override]
        return self.quality.low if isinstance(self.quality, Uniform) else jnp.array(-jnp.inf)

    @property
    def upper_bound(self) -> Array:  # type: ignore[override]
        return self.quality.high if isinstance(self.quality, Uniform) else jnp.array(jnp.inf)

    def __call__(self, x: Any) -> Array:
        return jnp.all(super().__call__(x), axis=(-2, -1))

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.broadcast_to(standardise(self.quality).frame.loc, jnp.shape(prototype))

    def tree_flatten(self) -> tuple:
        return (self.quality,), (("quality",), {})


@distributions.biject_to.register(_Support)
def _(support: _Support) -> Any:
    """From the quality's own units, so that NumPyro's starts near zero have a density."""
    transforms = distributions.transforms
    if isinstance(support.quality, Uniform):
        box = distributions.constraints.interval(support.lower_bound, support.upper_bound)
        return transforms.IndependentTransform(distributions.biject_to(box), 2)
    frame = standardise(support.quality).frame
    affine = transforms.LowerCholeskyAffine(frame.loc, frame.matrices()[0])
    return transforms.IndependentTransform(affine, 1)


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
        return _Support(as_route(self.process).kernel.quality)

    @property
    def has_rsample(self) -> bool:
        """Whether draws carry an unbiased pathwise gradient."""
        return as_route(self.process).has_pathwise_gradient

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.process.sample(key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.process.log_prob(value)
