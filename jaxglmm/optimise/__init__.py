"""From a problem to a solution: the EM loop, its acceleration, the test for convergence and the diagnosis."""
