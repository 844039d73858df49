"""The walk: a route for any kernel, which makes each draw by a short Markov chain of its own.

The kernel is L(x, y) = a q(x) k(x, y) q(y), with amplitude a, quality q and similarity k(x, y).
A bare k is the number of points. A set X has density proportional to det L_X, the determinant of
L at its points. Adding a point x multiplies that determinant by a q(x)² r(x), where

    r(x) = k(x, x) - k_xᵀ K⁻¹ k_x.

K is the similarity matrix of X, and k_x holds the similarities of x to X. The *residual* r(x) is
the variance that a Gaussian process has left at x after observing X, so 0 ≤ r(x) ≤ k(x, x).

One more point can therefore be drawn exactly, by rejection: propose x from q², and accept it with
chance r(x) / bound, for a bound on k(x, x). That needs no eigenfunctions and no normaliser. The
walk repeats this move, and removes points too, in such a way that the process is its stationary
law.

The *certificate* is a proven bound on the total variation between the walk's last state and the
process. The walk's length is fixed beforehand so that the certificate meets the user's tolerance,
and there is no test of convergence. It holds in exact arithmetic, if the kernel's stated bounds do.
So a walk watches for rounding and for broken bounds, and fails with a status when it meets either.

The files for a draw, in the order in which to read them:

- ``updates`` and ``lifetimes``: the chain and the certificate for a k-DPP, and for a DPP.
- ``target``: the proposals, and the checks of a kernel.
- ``factor``: the residuals, from a factor of K⁻¹ that is updated as points come and go.
- ``walking``: the loop that runs either chain.
- ``heavy``: a tighter majorant, for data in which a few rows have most of the weight.
- ``base``: the part of the ``Route`` interface that both chains share.

``greedy`` and ``search`` look for likely sets.
"""
