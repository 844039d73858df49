"""The Gibbs sampler of a k-DPP."""

from collections.abc import Callable
from typing import Any

from jax import Array

from contdpp_jax.execution.lane import Chain
from contdpp_jax.kernels.kernel import Kernel, snapshot
from contdpp_jax.kernels.matrices import check_rank
from contdpp_jax.kernels.qualities.checking import measure_of
from contdpp_jax.kernels.quality import Gaussian
from contdpp_jax.kernels.separable import is_separable
from contdpp_jax.limits import MAX_CHAIN_POINTS
from contdpp_jax.mcmc.sampler import Sampler, as_chain_kernel
from contdpp_jax.mcmc.sweep import Sweep
from contdpp_jax.mcmc.tilts import GaussianTilt, snapshot_tilt
from contdpp_jax.numerics.checks import as_choice, as_count, is_known
from contdpp_jax.numerics.module import static
from contdpp_jax.routes.walk.target import target_of

_MOST_INVERTED_AXES = 3  # Beyond this a table for each coordinate costs more than it gains.


class Gibbs(Sampler):
    """Sweeps of a k-DPP's full conditionals, by the Schur complement. A sweep costs k³.

    Args:
        kernel: Any kernel, a user's own quality or similarity included.
        k: The number of points. They keep their labels from sweep to sweep.
        method: ``"inverse_cdf"`` draws each coordinate from a table of its conditional, which
            suits strong repulsion. ``"resample"`` picks among draws from q², at a cost
            linear in d. ``"slice"`` does that and then takes local steps, which suit a narrow or
            curved tilt. ``"auto"`` slices under a tilt, or a weight too peaked to draw from.
            Otherwise it inverts for d ≤ 3 if the quality is separable, and else resamples.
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
    _measure: str = static()
    _is_starved: bool = static()  # Whether the quality's weight cannot be drawn from.

    def __init__(
        self,
        kernel: Kernel,
        k: int,
        method: str = "auto",
        tilt: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        self.kernel = kernel = as_chain_kernel(kernel)
        self.k = as_count(k, "k", 1, MAX_CHAIN_POINTS)
        method = as_choice(method, "method", ("auto", "inverse_cdf", "resample", "slice"))
        check_rank(kernel, self.k)
        self._measure, self._is_starved = "volume", False
        if not is_separable(kernel.quality):
            settled = snapshot(kernel)
            self._measure = measure_of(settled.quality)
            if is_known(settled):
                self._is_starved = bool(target_of(settled, None, self.k).thinning_status)
        self.method = self._chosen(method, tilt)
        if isinstance(tilt, GaussianTilt) and tilt.shift.shape != (self.k, kernel.dim):
            raise ValueError(
                f"tilt.shift must have shape {(self.k, kernel.dim)}, got {tilt.shift.shape}."
            )
        snapshot_tilt(tilt, kernel.dim)  # Refuses what is no such function.
        self.tilt = tilt

    def _chosen(self, method: str, tilt: Any) -> str:
        quality = self.kernel.quality
        if method == "inverse_cdf" and not is_separable(quality):
            raise ValueError(
                "method='inverse_cdf' needs a SeparableQuality. Use method='resample'."
            )
        if method == "slice" and self._measure == "other":
            raise ValueError(
                "method='slice' needs a quality that is known to fill a volume or a sphere. Use "
                "method='resample', or set reference_measure in a class of your own."
            )
        if method != "auto":
            return method
        is_absorbed = isinstance(tilt, GaussianTilt) and type(quality) is Gaussian
        is_narrow = self._is_starved or not (tilt is None or is_absorbed)
        if is_narrow and self._measure != "other":
            return "slice"
        can_invert = is_separable(quality) and self.kernel.dim <= _MOST_INVERTED_AXES
        return "inverse_cdf" if can_invert else "resample"

    def _advice(self) -> str:
        if self.method == "slice" or self._measure == "other":
            return ""
        return (
            "If a tilt or a weight is narrow or curved, pass method='slice', which adds local "
            "steps to those of method='resample'."
        )

    def _slots(self) -> tuple[int, bool]:
        return self.k, True

    def _chain(self) -> Chain:
        kernel, tilt = snapshot(self.kernel), snapshot_tilt(self.tilt, self.kernel.dim)
        return Sweep(kernel, tilt, self.k, self.method, self._measure == "sphere", self._is_starved)
