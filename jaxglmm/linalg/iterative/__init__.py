"""The iterative solver: exact elimination of groups, and conjugate gradients on what remains."""
