"""The host side of a fit: the EM loop, its acceleration, and the test for convergence."""
