"""Products and factorisations. The latter call the LAPACK routines that JAX itself calls on a CPU.

So compiling saves only their copies, and only those count as work.
"""

import operator
from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from jax import lax
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from jaxglmm.tiers.rules.registry import Function, Operation, Value, require, rule


@rule("dot_general", passes=2)
def _dot(
    operation: Operation, *, dimension_numbers: Any, precision: Any, preferred_element_type: Any
) -> Function:
    left, right, result = *operation.operands, operation.result
    require(left.dtype == right.dtype == result.dtype != bool, "a product of mixed types")
    require(precision is None or all(isinstance(one, lax.Precision) for one in precision), "a dot algorithm")
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    left_free = [axis for axis in range(left.ndim) if axis not in (*left_summed, *left_batch)]
    right_free = [axis for axis in range(right.ndim) if axis not in (*right_summed, *right_batch)]
    is_plain = (*left_summed, *right_summed) == (left.ndim - 1, 0) and max(left.ndim, right.ndim) <= 2
    if is_plain and not left_batch:
        return operator.matmul
    as_left = _grouped(left, left_batch, left_free, left_summed)
    as_right = _grouped(right, right_batch, right_summed, right_free)
    multiply = operator.mul if prod(left.shape[axis] for axis in left_summed) == 1 else operator.matmul
    return lambda x, y: multiply(as_left(x), as_right(y)).reshape(result.shape)


def _grouped(value: Value, *groups: Sequence[int]) -> Function:
    """Makes one axis of each group of axes."""
    order = [axis for group in groups for axis in group]
    shape = [prod(value.shape[axis] for axis in group) for group in groups]
    return lambda x: x.transpose(order).reshape(shape)


def _for_each_matrix(function: Function, operation: Operation) -> Function:
    """Maps a function of matrices over the leading axes."""
    require(all(value.size for value in operation.operands), "empty matrices")
    batch, results = operation.operands[0].shape[:-2], operation.results
    if not batch:
        return function

    def mapped(*stacks: np.ndarray) -> Any:
        found = [function(*(stack[index] for stack in stacks)) for index in np.ndindex(batch)]
        if len(results) == 1:
            return np.reshape(found, results[0].shape)
        return [np.reshape(parts, result.shape) for *parts, result in zip(*found, results, strict=True)]

    return mapped


@rule("cholesky", passes=3)
def _cholesky(operation: Operation) -> Function:
    potrf = get_lapack_funcs("potrf", dtype=operation.result.dtype)

    def cholesky(matrix: np.ndarray) -> np.ndarray:
        lower, failure = potrf(matrix, lower=True, clean=False)
        return np.full_like(lower, np.nan) if failure else lower

    return _for_each_matrix(cholesky, operation)


@rule("triangular_solve", passes=3)
def _triangular_solve(
    operation: Operation,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Function:
    trsm = get_blas_funcs("trsm", dtype=operation.result.dtype)
    options = {"side": not left_side, "lower": lower, "trans_a": transpose_a, "diag": unit_diagonal}
    return _for_each_matrix(lambda triangle, right: trsm(1.0, triangle, right, **options), operation)


@rule("lu", passes=10)
def _lu(operation: Operation) -> Function:
    getrf = get_lapack_funcs("getrf", dtype=operation.result.dtype)

    def lu(matrix: np.ndarray) -> tuple[np.ndarray, ...]:
        factors, pivots, _ = getrf(matrix)  # a singular matrix leaves a zero on the diagonal
        order = list(range(len(matrix)))
        for row, pivot in enumerate(pivots):
            order[row], order[pivot] = order[pivot], order[row]
        return factors, pivots.astype(np.int32), np.array(order, np.int32)

    return _for_each_matrix(lu, operation)


@rule("eigh", passes=10)
def _eigh(
    operation: Operation, *, lower: bool, sort_eigenvalues: bool, subset_by_index: Any, algorithm: Any
) -> Function:
    require(subset_by_index is None and algorithm is None, "this kind of eigendecomposition")
    syevd = get_lapack_funcs("syevd", dtype=operation.result.dtype)

    def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, vectors, failure = syevd(matrix, lower=lower)
        return (vectors * np.nan, values * np.nan) if failure else (vectors, values)

    return _for_each_matrix(eigh, operation)
