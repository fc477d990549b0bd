"""Linear algebra: the operator A, the effects' prior, and solvers for H = prior + A' W A."""
