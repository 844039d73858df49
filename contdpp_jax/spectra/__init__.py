"""Eigendecompositions of a kernel. The public names are at the top level."""
