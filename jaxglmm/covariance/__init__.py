"""Covariance structures, for a group's effects (G) or a subject's errors (R)."""

from jaxglmm.covariance.custom import structure
from jaxglmm.covariance.general import diagonal, known, reduced_rank, unstructured
from jaxglmm.covariance.homogeneous import ar1, compound_symmetry, toeplitz
from jaxglmm.covariance.pedigrees import pedigree

__all__ = [
    "ar1",
    "compound_symmetry",
    "diagonal",
    "known",
    "pedigree",
    "reduced_rank",
    "structure",
    "toeplitz",
    "unstructured",
]
