"""A spectrum's eigenfunctions, and the proposals that they make for phase 2 of a draw.

``base`` has the interface, which ``products`` and ``mixtures`` implement on top of ``bases``.
``majorants`` and ``steps`` bound mixtures from above, and ``ties`` carries the derivative between
eigenfunctions with equal eigenvalues.
"""
