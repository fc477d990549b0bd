"""The structured factor of H = prior + A' W A: solve, log-determinant and selected inverse."""
