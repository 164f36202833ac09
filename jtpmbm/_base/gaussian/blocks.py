"""Dense vectors and matrices, split into their independent blocks. Entry i of the state is in block i % blocks."""

from jaxtyping import Float

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
)


def vector_blocks(vector: Float[Array, "*batch whole"], blocks: int) -> Float[Array, "*batch row block"]:
    return vector.reshape(*vector.shape[:-1], vector.shape[-1] // blocks, blocks)


def matrix_blocks(matrix: Float[Array, "*batch height width"], blocks: int) -> Float[Array, "*batch row column block"]:
    return namespace(matrix).stack([matrix[..., i::blocks, i::blocks] for i in range(blocks)], axis=-1)
