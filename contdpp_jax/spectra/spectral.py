"""The public ``spectral``, which picks one of three ways to a kernel's own eigenfunctions."""

import numpy as np

from contdpp_jax.kernels.kernel import Kernel, as_kernel
from contdpp_jax.kernels.separable import axis_factors, is_gaussian, on_a_line
from contdpp_jax.kernels.similarity import Polynomial
from contdpp_jax.kernels.simplifying import simplified
from contdpp_jax.limits import MAX_RANK
from contdpp_jax.plumbing.checks import as_count, concrete
from contdpp_jax.plumbing.module import replace
from contdpp_jax.spectra import hermite, numerical, polynomial
from contdpp_jax.spectra.spectrum import Spectrum, checked_spectrum


def spectral(kernel: Kernel, rank: int | None = None, *, exact: bool | None = None) -> Spectrum:
    """Decompose a kernel into its own eigenvalues and eigenfunctions.

    The result stands for L~(x, y) = Σ λ_n φ_n(x) φ_n(y), summed over the ``rank`` largest
    eigenvalues. Gaussian × Gaussian has a closed form, by Mehler's formula, and a polynomial
    similarity has finitely many terms. Any other kernel is solved on a quadrature grid for each
    axis.

    Args:
        kernel: A kernel whose quality is a product over axes. Its similarity must be a product over
            the same axes, or a polynomial. In one dimension it may be any built-in one.
        rank: How many eigenvalues to list, at most 65,536. It is static under ``jit``. None picks
            it from the kernel's values, and lets a process lengthen the list to suit its size.
            Under ``jit`` or ``vmap`` those values are hidden, so give a rank. A polynomial needs
            none, and lists no more terms than it has.
        exact: For Gaussian × Gaussian, whether to keep all the eigenvalues beyond the list too, in
            closed form, so that L~ = L in any dimension. By default they are kept when ``rank`` is
            None. It is static under ``jit``. A polynomial is exact unless ``rank`` cuts it short.

    Returns:
        A ``Spectrum``, whose ``log_eigenvalues`` have the shape ``(rank,)``.

    Raises:
        ValueError: If the kernel is of another kind, or its similarity is too narrow for the finest
            grid; if ``rank`` is out of range, or is needed and not given; or if ``exact`` is true
            for a kernel that has no closed form.

    Examples:
        >>> kernel = cd.Kernel(cd.quality.Uniform([0, 0], [1, 1]), cd.similarity.Gaussian(0.2))
        >>> cd.spectral(kernel, rank=100).log_eigenvalues.shape
        (100,)
    """
    kernel = simplified(as_kernel(kernel))
    if rank is not None:
        rank = as_count(rank, "rank", 1, MAX_RANK)
    if exact is not None and not isinstance(exact, bool | np.bool_):
        raise ValueError(f"exact must be True, False or None, got {exact!r}.")
    if isinstance(kernel.similarity, Polynomial):
        if exact and rank is not None and rank < polynomial.count_monomials(kernel):
            raise ValueError(
                f"exact=True needs every term of a polynomial, and rank={rank} cuts some."
            )
        return Spectrum(polynomial.decompose(kernel, rank))
    original = kernel
    kernel = on_a_line(kernel)
    axis_factors(kernel, "spectral")  # Refuses a kernel that is not a product over axes.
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
        keeps_tail = rank is None if exact is None else exact
        return Spectrum(hermite.decompose(kernel, rank, keeps_tail))
    return checked_spectrum(replace(numerical.decompose(kernel, rank), kernel=original))


def with_a_rank(kernel: Kernel) -> str:
    """The advice in an error message, for a call that needs a spectrum of a traced kernel."""
    rank = 64 if kernel.dim == 1 else 256
    return (
        f"Pass cd.spectral(kernel, rank={rank}) in place of the kernel. A tolerance= on the "
        "process then tells if that rank is too low."
    )
