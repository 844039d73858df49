"""Eigendecompositions of a kernel L, from which a DPP is drawn and scored.

The kernel is L(x, y) = exp(log_amplitude) q(x) k(x, y) q(y), for a quality q and a similarity k.
"Gaussian × Gaussian" means that both are Gaussian. ε is the rounding unit of the float type.

A decomposition writes L, or an approximation L~ of it, as Σ λ_n φ_n(x) φ_n(y) with orthonormal
functions φ_n. A draw then has two phases. Phase 1 chooses a random set of the eigenfunctions, by
their eigenvalues alone. Phase 2 places one point for each chosen function. This package runs phase
1 and supplies the proposals of phase 2, which ``routes/spectrum/placing.py`` accepts or rejects.

Start with ``expansion.py``, ``eigenvalues/base.py`` and ``eigenfunctions/base.py``, which hold the
interfaces. Each decomposition has its own file, and builds an ``Expansion``, which users see inside
a ``Spectrum``:

- ``hermite``, ``numerical`` and ``polynomial`` find the kernel's own eigenfunctions. ``spectral``
  picks among them for a user, and ``forecast`` does so for a process.
- ``nystrom`` and ``rff`` decompose a low-rank approximation of the kernel.
- ``conditioned`` and ``marginal`` derive an expansion from another one.

``determinant`` scores a wide Gaussian similarity. ``static_sizes`` sizes decompositions for a
traced kernel.
"""
