"""What the Laplace log-determinant takes from the information of beta: X~' M X~ / 2.

X~ = X - A V A' W X is how eta at the mode moves with beta, and M is that of the variance correction.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Float, Int

from jaxglmm.linalg.shapes import PerRow, PerSlot, Square
from jaxglmm.linalg.system import Factor, System
from jaxglmm.posterior.conditional import Data, PackedRows, Parameters
from jaxglmm.posterior.mode import Laplace
from jaxglmm.tiers import kernel, total

Moves = Float[jax.Array, "rows betas"]


@kernel
def diagonal_term(
    data: Data, parameters: Parameters, system: System, A: PerSlot, laplace: Laplace, diagonal: PerRow
) -> tuple[Moves, Square]:
    """X~, and the part that M's diagonal term gives."""
    X = block_diag(*map(PackedRows.whitened_design, data.responses, parameters.coefficients))
    pull = system.operator.transposed_times(A, laplace.mode.weights[:, None] * X)
    moves = X - system.operator.times(A, system.solver.solve(laplace.factor, pull))
    return moves, total(0.5 * moves.T @ (diagonal[:, None] * moves))


@kernel
def drawn_term(
    system: System,
    A: PerSlot,
    factor: Factor,
    d3: PerRow,
    moves: Moves,
    signs: Int[jax.Array, "effects _columns"],
) -> Square:
    """The part in P * P, by the draws of the variance correction."""
    draws = system.solver.draw(factor, system.operator.as_noise(signs))
    first, second = jnp.split(system.operator.times(A, draws), 2, 1)
    products = total(moves.T @ (d3[:, None] * first * second))
    return 0.5 * products @ products.T / first.shape[1]
