"""Covariance structures, for a group's effects (G) or a subject's errors (R)."""

from jaxglmm.covariance.custom import structure
from jaxglmm.covariance.fields.pedigree_table import pedigree
from jaxglmm.covariance.general import diagonal, known, reduced_rank, unstructured
from jaxglmm.covariance.homogeneous import ar1, compound_symmetry, toeplitz
from jaxglmm.covariance.moving_average import arma
from jaxglmm.covariance.spatial import exponential, gaussian, matern, spherical

__all__ = [
    "ar1",
    "arma",
    "compound_symmetry",
    "diagonal",
    "exponential",
    "gaussian",
    "known",
    "matern",
    "pedigree",
    "reduced_rank",
    "spherical",
    "structure",
    "toeplitz",
    "unstructured",
]
