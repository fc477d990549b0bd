"""Pure kernels for the E step: the mode, the corrections, expectation propagation and quadrature.

Effects are written b = L u, with G = L L' and u standard normal, so nothing needs the inverse of G.
With A = Z L, the linear predictor is eta = offset + A u, and d1 to d4 are the eta-derivatives of the
rows' log-likelihoods. Every method ends in an `Expectation`, which `score` turns into the score.
"""
