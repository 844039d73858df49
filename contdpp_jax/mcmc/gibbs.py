"""The Gibbs sampler of a k-DPP."""

from collections.abc import Callable

from jax import Array

from contdpp_jax.execution.lane import Chain
from contdpp_jax.kernels.kernel import Kernel, settle
from contdpp_jax.kernels.matrices import check_rank
from contdpp_jax.kernels.separable import is_separable
from contdpp_jax.mcmc.sampler import MAX_CHAIN_POINTS, Sampler, as_chain_kernel
from contdpp_jax.mcmc.sweep import Sweep
from contdpp_jax.mcmc.tilts import GaussianTilt, settle_tilt
from contdpp_jax.numerics.checks import as_choice, as_count
from contdpp_jax.numerics.module import static

_MOST_INVERTED_AXES = 3  # Beyond this a table for each coordinate costs more than it gains.


class Gibbs(Sampler):
    """Sweeps of a k-DPP's full conditionals, by the Schur complement. A sweep costs k³.

    Args:
        kernel: Any kernel, a user's own quality or similarity included.
        k: The number of points. They keep their labels from sweep to sweep.
        method: ``"inverse_cdf"`` draws each coordinate from a table of its conditional, which
            suits strong repulsion. ``"resample"`` picks among draws from q², at a cost
            linear in d. ``"auto"`` inverts for d ≤ 3 if the quality is separable.
        tilt: A log-likelihood ``tilt(i, x)`` of point i at ``x`` (d,), which multiplies the
            k-DPP's density. A ``GaussianTilt``, or any function or callable pytree.

    ``info`` has ``acceptance_rate`` and ``is_valid``.

    >>> kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Laplacian(0.2))
    >>> sampler = cd.Gibbs(kernel, k=5)
    >>> state, info = sampler.step(jax.random.key(0), sampler.init(jnp.linspace(0.1, 0.9, 5)))
    >>> state.position.shape
    (5, 1)
    """

    _holds_functions = True
    k: int = static()
    method: str = static()

    def __init__(
        self,
        kernel: Kernel,
        k: int,
        method: str = "auto",
        tilt: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        self.kernel = kernel = as_chain_kernel(kernel)
        self.k = as_count(k, "k", 1, MAX_CHAIN_POINTS)
        method = as_choice(method, "method", ("auto", "inverse_cdf", "resample"))
        separable = is_separable(kernel.quality)
        if method == "inverse_cdf" and not separable:
            raise ValueError(
                "method='inverse_cdf' needs a SeparableQuality. Use method='resample'."
            )
        if method == "auto":
            method = (
                "inverse_cdf" if separable and kernel.dim <= _MOST_INVERTED_AXES else "resample"
            )
        self.method = method
        check_rank(kernel, self.k)
        if isinstance(tilt, GaussianTilt) and tilt.shift.shape != (self.k, kernel.dim):
            raise ValueError(
                f"tilt.shift must have shape {(self.k, kernel.dim)}, got {tilt.shift.shape}."
            )
        settle_tilt(tilt, kernel.dim)  # Refuses what is no such function.
        self.tilt = tilt

    def _slots(self) -> tuple[int, bool]:
        return self.k, True

    def _chain(self) -> Chain:
        return Sweep(
            settle(self.kernel), settle_tilt(self.tilt, self.kernel.dim), self.k, self.method
        )
