"""The shapes of the kernels' arrays. Within one call, a name stands for one length.

A row has a slot for each effect that it may touch: for each group, its members times its dimensions.
"""

from jax import Array
from jaxtyping import Bool, Float, Int

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
PerRow = Float[Array, " rows"]  # the rows of all responses, padding included; see also `Lines`
PerEffect = Float[Array, " effects"]
PerSlot = Float[Array, "slots rows"]  # a rows x effects matrix, where A is non-zero
EffectOfSlot = Int[Array, "slots rows"]
RowColumns = Float[Array, "rows *columns"]  # a vector or a matrix
EffectColumns = Float[Array, "effects *columns"]
EffectByChain = Float[Array, "effects chains"]
RowByChain = Float[Array, "rows chains"]
BlockByChain = Float[Array, "blocks chains"]  # for blocks of effects that are independent given the data
PerChain = Float[Array, " chains"]
LevelBlocks = tuple[Float[Array, "_levels _dimensions _dimensions"], ...]  # one array for each group
PerResponseRow = Float[Array, " _rows"]  # the rows of one response, or their lines
Coefficients = Float[Array, " _coefficients"]  # of one response
Theta = Float[Array, " theta"]  # the free parameters of one covariance structure
Square = Float[Array, "_size _size"]
