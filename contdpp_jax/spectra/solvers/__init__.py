"""What several decompositions share: quadrature grids, and the dual eigenproblem."""
