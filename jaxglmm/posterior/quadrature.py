"""Adaptive Gauss-Hermite quadrature, depth by depth, where the effects form a tree of small blocks.

Given a community's effect, its mothers' integrals are independent. So the cost is the rows times the
product of each depth's nodes. One grouping factor is a tree of depth one.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jaxglmm import tolerances
from jaxglmm.linalg.dense import invert_blocks
from jaxglmm.linalg.operator import Operator
from jaxglmm.linalg.shapes import LevelBlocks, PerEffect, PerRow, PerSlot, Scalar
from jaxglmm.linalg.tools import add_at, pytree, short_sum, static, take
from jaxglmm.posterior.conditional import Conditional, Expectation
from jaxglmm.posterior.mode import Laplace
from jaxglmm.tiers import kernel


@pytree
class TreePlaces:
    """Where one group's levels lie in the tree."""

    depth: int = static()
    rank: int = static()  # the dimensions that each level takes
    slots: tuple[int, int] = static()  # the range of its slots
    block: Int[jax.Array, " _levels"]
    first: Int[jax.Array, " _levels"]  # its first dimension, counted along the path from the root


@pytree
class Tree:
    """Depths run from the outermost inwards."""

    sizes: tuple[int, ...] = static()  # the dimensions of a block at each depth
    parents: tuple[Int[jax.Array, " _blocks"], ...]  # of each depth's blocks; zeros at the root
    block_of_row: Int[jax.Array, " rows"]  # at the innermost depth
    groups: tuple[TreePlaces, ...]
    n_rows: tuple[int, ...] = static()  # of each response, without most of its padding


class ProductRule(NamedTuple):
    """A product rule for a standard normal, in chunks. Padding has weight zero."""

    nodes: Float[jax.Array, "_chunks _length _dimensions"]
    log_weights: Float[jax.Array, "_chunks _length"]


class Integral(NamedTuple):
    loglik: Scalar
    expectation: Expectation
    mean: PerEffect
    blocks: LevelBlocks  # each level's block of var[u]


@kernel
def integrate(
    conditional: Conditional, operator: Operator, tree: Tree, laplace: Laplace, grids: Sequence[ProductRule]
) -> Integral:
    """Equation (1). With the nodes held still, every expectation is a gradient of the log integral."""
    mode, ends = laplace.mode, [sum(tree.sizes[: depth + 1]) for depth in range(len(tree.sizes))]
    factors = [
        _factors(conditional.A, group, k) for group, (_, k) in zip(tree.groups, operator.shapes, strict=True)
    ]
    paths = [_path_coordinates(group, Q, ends[-1]) for group, Q in zip(tree.groups, factors, strict=True)]
    at_slots = operator.at_slots(jnp.concatenate([path.reshape(-1, ends[-1]) for path in paths]))
    centres = [jnp.zeros((len(parent), size)) for parent, size in zip(tree.parents, tree.sizes, strict=True)]
    paths = [
        path[..., ends[g.depth] - tree.sizes[g.depth] : ends[g.depth]]
        for g, path in zip(tree.groups, paths, strict=True)
    ]
    for group, path, effects in zip(tree.groups, paths, operator.split(mode.effects), strict=True):
        on_path = short_sum(path * effects[:, :, None], 1)
        centres[group.depth] = add_at(centres[group.depth], group.block, on_path)
    roots, logdet = _roots(tree, short_sum(conditional.A[:, :, None] * at_slots), mode.weights)
    centre_of_row = take(_along_paths(tree, centres), tree.block_of_row)

    def log_integral(inputs: Expectation, linear: list[jax.Array], quadratic: list[jax.Array]) -> Scalar:
        model = conditional.with_parameters(inputs.parameters)
        rows = short_sum(inputs.A[:, :, None] * at_slots)
        slopes = short_sum(rows[:, :, None] * take(roots[-1], tree.block_of_row), 1)  # of eta, in each node

        def by_block(depth: int, outer_nodes: jax.Array, eta: PerRow) -> jax.Array:
            first = len(outer_nodes)

            def log_integrand(node: jax.Array) -> jax.Array:
                nodes = jnp.concatenate([outer_nodes, node])
                moved = eta + short_sum(slopes[:, first : ends[depth]] * node, -1)
                away = short_sum(roots[depth][:, first:] * nodes, -1)
                tilt = short_sum(away * (linear[depth] + short_sum(quadratic[depth] * away[:, None], -1)), -1)
                total = tilt + 0.5 * (node @ node - short_sum((centres[depth] + away) ** 2, -1))
                if depth + 1 < len(ends):
                    return add_at(total, tree.parents[depth + 1], by_block(depth + 1, nodes, moved))
                responses = model.by_response(moved, mode.eta, tree.block_of_row)
                for (likelihood, at, centre, block), n in zip(responses, tree.n_rows, strict=True):
                    total = add_at(total, block[:n], likelihood.head(n).at_node(at[:n], centre[:n]))
                return total

            return _log_sum(log_integrand, grids[depth], len(tree.parents[depth]))

        return by_block(0, jnp.zeros(0), inputs.offset + short_sum(rows * centre_of_row, -1)).sum()

    total, (expectation, firsts, seconds) = jax.value_and_grad(log_integral, (0, 1, 2))(
        Expectation(conditional.offset, conditional.A, conditional.parameters),
        [jnp.zeros_like(centre) for centre in centres],
        [jnp.zeros((*centre.shape, centre.shape[1])) for centre in centres],
    )
    means, blocks = [], []
    for group, path, Q in zip(tree.groups, paths, factors, strict=True):
        first, second = take(firsts[group.depth], group.block), take(seconds[group.depth], group.block)
        means.append(short_sum(path * first[:, None], -1).ravel())
        variance = second - first[:, :, None] * first[:, None]
        blocks.append(jnp.einsum("jap,jpq,jbq->jab", path, variance, path) + jnp.eye(len(Q)) - Q @ Q.T)
    expectation = _with_unused_directions(expectation, operator, tree, laplace, factors)
    loglik = total - 0.5 * logdet + conditional.log_jacobian
    return Integral(loglik, expectation, mode.effects + jnp.concatenate(means), tuple(blocks))


def _factors(A: PerSlot, group: TreePlaces, dimensions: int) -> jax.Array:
    """Orthonormal columns that span the directions of a level's u which reach any row."""
    if dimensions == 1:
        return jnp.eye(1)
    values = lax.stop_gradient(A[slice(*group.slots)]).reshape(-1, dimensions, A.shape[1])
    gram = jnp.einsum("mai,mbi->ab", values, values)
    return _aligned(gram) if group.rank == dimensions else jnp.linalg.eigh(gram)[1][:, -group.rank :]


def _aligned(gram: jax.Array) -> jax.Array:
    """Axes that turn smoothly, unlike eigenvectors, and have any direction without variance among them.

    Across a skew axis the rule's error would leak into that direction's score, and dwarf it.
    """
    size = len(gram)
    axes: list[jax.Array] = []
    for column in gram / (jnp.trace(gram) + 1e-300) + tolerances.ROUNDING * jnp.eye(size):
        for axis in 2 * axes:  # twice, as the columns may be nearly parallel
            column -= axis * short_sum(axis * column)
        axes.append(column / jnp.sqrt(short_sum(column**2)))
    return jnp.stack(axes, axis=1)


def _path_coordinates(group: TreePlaces, factors: jax.Array, length: int) -> jax.Array:
    """Each effect as a combination of the dimensions along its path, (levels, dimensions, length)."""
    places = (group.first[:, None] + jnp.arange(group.rank))[:, :, None] == jnp.arange(length)
    return short_sum(factors[:, :, None] * places[:, None], 2)


def _along_paths(tree: Tree, by_depth: Sequence[jax.Array]) -> jax.Array:
    """For each innermost block, its ancestors' vectors and then its own."""
    path = by_depth[0]
    for parent, vectors in zip(tree.parents[1:], by_depth[1:], strict=True):
        path = jnp.concatenate([take(path, parent), vectors], axis=1)
    return path


def _roots(tree: Tree, rows: jax.Array, weights: PerRow) -> tuple[list[jax.Array], Scalar]:
    """For each depth, the lower triangles that turn the nodes along a block's path into effects; and log|H|.

    They are those of the normal approximation, so an inner rule is centred given the outer nodes.
    """
    outer = weights[:, None, None] * rows[:, :, None] * rows[:, None, :]
    conditionals, logdet, blocks = [], jnp.zeros(()), tree.block_of_row
    for parent, size in zip(reversed(tree.parents), reversed(tree.sizes), strict=True):
        curvature = add_at(jnp.zeros((len(parent), *outer.shape[1:])), blocks, outer)
        covariance, block_logdet = invert_blocks(curvature[:, -size:, -size:] + jnp.eye(size))
        coupling = curvature[:, -size:, :-size]
        regression = -jnp.einsum("jab,jbc->jac", covariance, coupling)
        outer = curvature[:, :-size, :-size] + jnp.einsum("jba,jbc->jac", coupling, regression)
        root = jnp.sqrt(covariance) if size == 1 else jnp.linalg.cholesky(covariance)
        conditionals.append((regression, root))
        logdet, blocks = logdet + block_logdet, parent
    roots = [conditionals.pop()[1]]
    for parent, (regression, root) in zip(tree.parents[1:], reversed(conditionals), strict=True):
        above = take(roots[-1], parent)
        corner = jnp.zeros((*above.shape[:2], root.shape[2]))
        roots.append(jnp.block([[above, corner], [jnp.einsum("jab,jbc->jac", regression, above), root]]))
    return roots, logdet


def _log_sum(log_integrand: Callable[[jax.Array], jax.Array], grid: ProductRule, n_blocks: int) -> jax.Array:
    def of_chunk(chunk: ProductRule) -> jax.Array:
        terms = jax.vmap(log_integrand)(chunk.nodes) + chunk.log_weights[:, None]
        largest = lax.stop_gradient(jnp.maximum(terms.max(0), jnp.finfo(float).min / 4))
        return largest + jnp.log(jnp.exp(terms - largest).sum(0) + jnp.finfo(float).tiny)

    if len(grid.nodes) == 1:
        return of_chunk(ProductRule(grid.nodes[0], grid.log_weights[0]))
    add_chunk = jax.checkpoint(lambda total, chunk: (jnp.logaddexp(total, of_chunk(chunk)), None))
    return lax.scan(add_chunk, jnp.full(n_blocks, -jnp.inf), grid)[0]


def _with_unused_directions(
    expectation: Expectation, operator: Operator, tree: Tree, laplace: Laplace, factors: Sequence[jax.Array]
) -> Expectation:
    """Add a first-order score for directions beyond a group's rank, which affect steps but no estimate."""
    if all(Q.shape[0] == Q.shape[1] for Q in factors):
        return expectation
    mode, _, selected = laplace
    first_order = expectation.offset * operator.at_slots(mode.effects) - mode.weights * selected.rows
    parts = []
    for group, Q in zip(tree.groups, factors, strict=True):
        values = first_order[slice(*group.slots)].reshape(-1, len(Q), first_order.shape[1])
        parts.append(((jnp.eye(len(Q)) - Q @ Q.T) @ values).reshape(-1, first_order.shape[1]))
    return expectation._replace(A=expectation.A + jnp.concatenate(parts))
