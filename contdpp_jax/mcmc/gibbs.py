"""``Gibbs``, the Gibbs sampler of a k-DPP.

This file checks the arguments and chooses a method. The transitions are in ``sweep.py`` and
``rejection.py``.
"""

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
from contdpp_jax.mcmc.rejection import Redraws, suits_rejection, sweep_of
from contdpp_jax.mcmc.sampler import Sampler, as_chain_kernel
from contdpp_jax.mcmc.sweep import Sweep
from contdpp_jax.mcmc.tilts import GaussianTilt, snapshot_tilt
from contdpp_jax.plumbing.checks import as_choice, as_count, is_known
from contdpp_jax.plumbing.module import static
from contdpp_jax.routes.walk.target import target_of


class Gibbs(Sampler):
    """A Gibbs sampler of a k-DPP, which updates each point given all the others.

    Given the set X of the others, a point x has density ∝ det L_(X+x) / det L_X, which is a Schur
    complement of the kernel's matrix (Affandi, Fox and Taskar). Below, q is the kernel's quality.

    A step is one sweep over the points, and costs k³. Its ``info`` has ``acceptance_rate``, which
    is the share of points that moved, and ``is_valid``.

    Args:
        kernel: The kernel L. It may hold a user's own quality or similarity.
        k: The number of points, from 1 to 1,024. They keep their labels from sweep to sweep. It is
            static under ``jit``.
        method: How to update a point. It is static under ``jit``.

            - ``"reject"`` draws from q² and accepts by the residual, as the walk does. It is the
              fastest unless repulsion is very strong, and takes no tilt.
            - ``"inverse_cdf"`` draws each coordinate from a table of its conditional density, which
              suits strong repulsion. It needs a separable quality.
            - ``"resample"`` picks among draws from q², at a cost linear in d.
            - ``"slice"`` resamples and then takes local steps, which suit a narrow or curved tilt.
              It needs a quality that fills a volume or a sphere.
            - ``"auto"`` slices, where it can, under a tilt that the quality does not absorb or a
              weight too peaked to draw from. Otherwise a CPU rejects, if a pilot on a concrete,
              built-in similarity accepts over 5% of its proposals. Failing that, it inverts if the
              quality is separable and d ≤ 3, and else resamples.

        tilt: The log-likelihood ``tilt(i, x)`` of point i at the ``(d,)`` position ``x``. The
            likelihoods of all points multiply the k-DPP's density. It is a ``GaussianTilt``, or any
            function or callable pytree.

    Raises:
        ValueError: If ``k`` is out of range or above the kernel's rank, if ``method`` does not suit
            the quality, or if ``tilt`` has the wrong shape.

    Examples:
        >>> kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Laplacian(0.2))
        >>> sampler = cd.Gibbs(kernel, k=5)
        >>> state, info = sampler.step(jax.random.key(0), sampler.init(jnp.linspace(0.1, 0.9, 5)))
        >>> state.position.shape
        (5, 1)
    """

    _holds_functions = True
    k: int = static()
    method: str = static()
    _measure: str = static()  # What the quality fills: "volume", "sphere" or "other".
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
        method = as_choice(method, "method", ("auto", "reject", "inverse_cdf", "resample", "slice"))
        check_rank(kernel.similarity, kernel.dim, self.k)
        self._measure = "volume"
        self._is_starved = False
        if not is_separable(kernel.quality):
            kernel_snapshot = snapshot(kernel)
            self._measure = measure_of(kernel_snapshot.quality)
            if is_known(kernel_snapshot):
                self._is_starved = bool(target_of(kernel_snapshot, None, self.k).thinning_status)
        self.method = self._chosen(method, tilt)
        if isinstance(tilt, GaussianTilt) and tilt.shift.shape != (self.k, kernel.dim):
            raise ValueError(
                f"tilt.shift must have shape {(self.k, kernel.dim)}, got {tilt.shift.shape}."
            )
        snapshot_tilt(tilt, kernel.dim)  # This raises if the tilt cannot be called as tilt(i, x).
        self.tilt = tilt

    def _chosen(self, method: str, tilt: Any) -> str:
        """Check that ``method`` suits the quality, and replace ``"auto"`` by a definite method."""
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
        if method == "reject" and tilt is not None:
            raise ValueError("method='reject' takes no tilt. Use method='resample'.")
        if method != "auto":
            return method
        is_absorbed = isinstance(tilt, GaussianTilt) and type(quality) is Gaussian
        is_narrow = self._is_starved or not (tilt is None or is_absorbed)
        if is_narrow and self._measure != "other":
            return "slice"
        if tilt is None and suits_rejection(snapshot(self.kernel), self.k, is_random=False):
            return "reject"
        most_inverted_axes = 3  # With more, a table for each coordinate costs more than it gains.
        can_invert = is_separable(quality) and self.kernel.dim <= most_inverted_axes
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
        kernel = snapshot(self.kernel)
        if self.method == "reject":
            return Redraws(sweep_of(target_of(kernel, None, self.k), self.k, is_random=False))
        tilt = snapshot_tilt(self.tilt, self.kernel.dim)
        return Sweep(kernel, tilt, self.k, self.method, self._measure == "sphere", self._is_starved)
