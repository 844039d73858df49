"""Normalisers: the total of det L_X over all the sets X that a process can have.

That is det(I + L) for a DPP, and for a k-DPP the elementary symmetric polynomial e_k of L's
eigenvalues. Scores, expected sizes, intensities and fits all rest on one. A process on a spectrum
has its own. For any other, read these files in order:

- ``base``: the interface. ``choice``: the one function that picks a method, and its resolution.
- ``matrix``: the normaliser of a finite matrix, which is exact for a few rows of data.
- ``landmarks``: the general method, for any kernel in up to three dimensions.
- ``axes``: a product over axes, from each axis's eigenvalues, in any dimension.
- ``growth`` and ``estimated``: sequential Monte Carlo, for the rest.
- ``capacity``: the ``max_points`` that a DPP needs.
"""
