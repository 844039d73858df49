"""The true eigenfunctions: which of three decompositions finds them."""

from contdpp_jax.kernels.kernel import Kernel, as_kernel
from contdpp_jax.kernels.separable import axis_factors, is_gaussian, on_a_line
from contdpp_jax.kernels.similarity import Polynomial
from contdpp_jax.limits import MAX_RANK
from contdpp_jax.numerics.checks import as_count, concrete
from contdpp_jax.numerics.module import replace
from contdpp_jax.spectra import hermite, numerical, polynomial
from contdpp_jax.spectra.spectrum import Spectrum, checked_spectrum


def spectral(kernel: Kernel, rank: int | None = None, *, exact: bool | None = None) -> Spectrum:
    """The kernel's own eigenvalues and eigenfunctions: L~ = Σ_(n ≤ rank) λ_n φ_n φ_n.

    Args:
        kernel: A product over axes, or a polynomial. In one dimension, any built-in pair.
        rank: How many eigenvalues to list. None picks it from concrete values, and lets a
            process lengthen the list to suit its size. Under ``jit`` or ``vmap`` give one.
        exact: For Gaussian × Gaussian, also keep all the eigenvalues beyond the list, in
            closed form, so that L~ = L in any dimension. The default when ``rank`` is None.

    >>> kernel = cd.Kernel(cd.quality.Uniform([0, 0], [1, 1]), cd.similarity.Gaussian(0.2))
    >>> cd.spectral(kernel, rank=100).log_eigenvalues.shape
    (100,)
    """
    kernel = as_kernel(kernel)
    if rank is not None:
        rank = as_count(rank, "rank", 1, MAX_RANK)
    if isinstance(kernel.similarity, Polynomial):
        return Spectrum(polynomial.decompose(kernel, rank))
    original, kernel = kernel, on_a_line(kernel)
    axis_factors(kernel, "spectral")  # Refuses a kernel that is no product over axes.
    gaussian = is_gaussian(kernel)
    if exact and not gaussian:
        raise ValueError(
            "exact=True needs a Gaussian quality and similarity, whose eigenvalues have a "
            "closed form. Leave it out, and read the error from tv_bound()."
        )
    if rank is None and concrete(kernel) is None:
        raise ValueError(
            "spectral cannot choose a rank under jit or vmap, where the kernel's values are "
            f"hidden. {with_a_rank(kernel)}"
        )
    if gaussian:
        return Spectrum(hermite.decompose(kernel, rank, rank is None if exact is None else exact))
    return checked_spectrum(replace(numerical.decompose(kernel, rank), kernel=original))


def with_a_rank(kernel: Kernel) -> str:
    """The remedy for a call that needs a spectrum, and cannot see the kernel's values."""
    rank = 64 if kernel.dim == 1 else 256
    return (
        f"Pass cd.spectral(kernel, rank={rank}) in place of the kernel. A tolerance= on the "
        "process then tells if that rank is too low."
    )
