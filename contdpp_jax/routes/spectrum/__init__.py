"""The spectrum's route, after Affandi, Fox and Taskar: choose eigenfunctions, then place points.

A spectrum gives the kernel as L~(x, y) = Σ λ_n φ_n(x) φ_n(y), with orthonormal φ_n. Expanding the
determinant by the Cauchy-Binet formula, a set X of m points has density proportional to

    det L~_X = Σ_J (Π_(n in J) λ_n) det[φ_n(x_i)]²,

where J runs over the sets of m indices, and the matrix has the n in J. Each squared determinant
integrates to the same value, m!. So the process is a mixture, and a draw has two phases:

- *Phase 1* chooses J with probability proportional to Π λ_n. A k-DPP chooses among the J of size k.
  For a DPP, that is the same as taking each n independently with chance λ_n / (1 + λ_n).
- *Phase 2* places one point for each chosen function, with joint density det[φ_n(x_i)]² / m!. This
  is a *projection DPP*, whose points can be drawn exactly, one after another.

The draws follow L~ exactly, so their only error is the difference between L~ and the true kernel L.
Where L~ ≤ L, the trace that L~ lacks gives the *certificate*: a bound on that total variation.

The files, in the order in which to read them:

- ``fixed_size`` and ``random_size``: a k-DPP and a DPP, which ask the ``Eigenvalues`` for phase 1.
- ``sampling``: both phases as one draw for the executor.
- ``placing``: phase 2.
- ``base``: the scores, the conditioning and the checks that both processes share.
- ``pathwise`` and ``transport``: the derivative of a k-DPP's draw.
"""
