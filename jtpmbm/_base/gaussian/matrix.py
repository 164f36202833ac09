"""Small matrices held entry by entry.

Each entry is an array, so one `Matrix` stands for a whole batch, and every product is plain elementwise arithmetic
that XLA fuses. Entries that are the Python numbers 0 and 1 mark structure and cost nothing.
"""

from collections.abc import Callable, Iterable
from functools import cache, reduce
from typing import TypeAlias

import jax
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
    Scalars,
)

Entry: TypeAlias = Scalars
"""Of a matrix: (..., block), or a number."""


# NumPy's rounds and JAX's tracing spend much of their time in these four, so each tests for structure by itself.
def _times(a: Entry, b: Entry) -> Entry:
    if type(a) is int and a in (0, 1):
        return b if a else 0
    if type(b) is int and b in (0, 1):
        return a if b else 0
    return a * b


def _plus(a: Entry, b: Entry) -> Entry:
    return b if type(a) is int and a == 0 else a if type(b) is int and b == 0 else a + b


def _minus(a: Entry, b: Entry) -> Entry:
    return a if type(b) is int and b == 0 else -b if type(a) is int and a == 0 else a - b


def _dot(a: Iterable[Entry], b: Iterable[Entry]) -> Entry:
    return reduce(_plus, [0, *map(_times, a, b)])


@jax.tree_util.register_pytree_node_class
class Matrix:
    """A matrix whose entries are arrays that broadcast against each other. Vectors are single columns."""

    def __init__(self, rows: Iterable[Iterable[Entry]]) -> None:
        self.rows = tuple(map(tuple, rows))

    def tree_flatten(self) -> tuple[tuple[tuple[Entry, ...], ...], None]:
        return self.rows, None

    @classmethod
    def tree_unflatten(cls, _: None, rows: Iterable[Iterable[Entry]]) -> "Matrix":
        return cls(rows)

    @classmethod
    def build(cls, height: int, width: int, entry: Callable[[int, int], Entry]) -> "Matrix":
        return cls([[entry(i, j) for j in range(width)] for i in range(height)])

    @classmethod
    def symmetric(cls, size: int, entry: Callable[[int, int], Entry]) -> "Matrix":
        """Compute the lower triangle only and mirror it, which also keeps rounding from breaking the symmetry."""
        lower = [[entry(i, j) for j in range(i + 1)] for i in range(size)]
        return cls([row + [below[i] for below in lower[i + 1 :]] for i, row in enumerate(lower)])

    @classmethod
    @cache
    def eye(cls, height: int, width: int) -> "Matrix":
        return cls.build(height, width, lambda i, j: int(i == j))

    @classmethod
    def of(cls, array: Float[Array, "... row column block"]) -> "Matrix":
        return cls.build(array.shape[-3], array.shape[-2], lambda i, j: array[..., i, j, :])

    @classmethod
    def column(cls, array: Float[Array, "... row block"]) -> "Matrix":
        return cls.build(array.shape[-2], 1, lambda i, _: array[..., i, :])

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, at: tuple[int, int]) -> Entry:
        return self.rows[at[0]][at[1]]

    @property
    def T(self) -> "Matrix":
        return Matrix(zip(*self.rows, strict=True))

    def __add__(self, other: "Matrix") -> "Matrix":
        return Matrix(map(_plus, a, b) for a, b in zip(self.rows, other.rows, strict=True))

    def __sub__(self, other: "Matrix") -> "Matrix":
        return Matrix(map(_minus, a, b) for a, b in zip(self.rows, other.rows, strict=True))

    def __mul__(self, factor: Entry) -> "Matrix":
        return Matrix((_times(entry, factor) for entry in row) for row in self.rows)

    def __matmul__(self, other: "Matrix") -> "Matrix":
        columns = list(zip(*other.rows, strict=True))
        return Matrix([[_dot(row, column) for column in columns] for row in self.rows])

    def extended(self, diagonal: list[Entry]) -> "Matrix":
        """A square matrix with further entries on its diagonal."""
        old = len(self)
        size = len(self) + len(diagonal)
        return Matrix.build(
            size, size, lambda i, j: self[i, j] if max(i, j) < old else diagonal[i - old] if i == j else 0
        )

    def dot(self, other: "Matrix") -> Entry:
        """Inner product of two columns."""
        return (self.T @ other)[0, 0]

    def symmetric_product(self, other: "Matrix", plus: "Matrix | None" = None) -> "Matrix":
        """self @ other + plus, where the result is known to be symmetric."""
        return self._times_transposed(other.T, plus)

    def _times_transposed(self, other: "Matrix", plus: "Matrix | None") -> "Matrix":
        return Matrix.symmetric(
            len(self.rows), lambda i, j: _plus(_dot(self.rows[i], other.rows[j]), 0 if plus is None else plus[i, j])
        )

    def sandwich(self, inner: "Matrix", plus: "Matrix | None" = None) -> "Matrix":
        """self @ inner @ self.T + plus, for symmetric `inner` and `plus`."""
        return (self @ inner)._times_transposed(self, plus)

    def solve(self, right: "Matrix") -> tuple["Matrix", Entry]:
        """inverse(self) @ right, and the absolute determinant of self."""
        if len(self) == 1:
            return right * (1 / self[0, 0]), self[0, 0]
        if len(self) == 2:
            (a, b), (c, d) = self.rows
            determinant = _minus(_times(a, d), _times(b, c))
            return Matrix([[d, _minus(0, b)], [_minus(0, c), a]]) @ right * (1 / determinant), determinant
        if len(self) <= 4:
            adjugate = _adjugate(self)
            determinant = _dot(self.rows[0], adjugate.T.rows[0])
            return adjugate @ right * (1 / determinant), namespace(determinant).abs(determinant)
        return _eliminate(self, right)


def _adjugate(matrix: Matrix) -> Matrix:
    """Return the adjugate by Laplace's expansion, with each minor computed once."""

    @cache
    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Entry:
        total: Entry = 0 if rows else 1
        for k, column in enumerate(columns):
            term = _times(matrix[rows[0], column], minor(rows[1:], columns[:k] + columns[k + 1 :]))
            total = (_minus if k % 2 else _plus)(total, term)
        return total

    def cofactor(j: int, i: int) -> Entry:
        cofactor = minor(*(tuple(k for k in range(len(matrix)) if k != left_out) for left_out in (i, j)))
        return _minus(0, cofactor) if (i + j) % 2 else cofactor

    return Matrix.build(len(matrix), len(matrix), cofactor)


def _eliminate(left: Matrix, right: Matrix) -> tuple[Matrix, Entry]:
    """Gauss-Jordan elimination with row pivoting, on the entries stacked into one array to keep the trace short."""
    xp = namespace(left, right)
    size = len(left)
    entries = xp.broadcast_arrays(*(entry for a, b in zip(left.rows, right.rows, strict=True) for entry in a + b))
    table = xp.stack(entries).reshape(size, -1, *entries[0].shape)
    rows = list(table)
    determinant = 1
    for k in range(size):
        for i in range(k + 1, size):
            larger = abs(rows[i][k]) > abs(rows[k][k])
            rows[k], rows[i] = xp.where(larger, rows[i], rows[k]), xp.where(larger, rows[k], rows[i])
        determinant = determinant * abs(rows[k][k])
        pivot = rows[k] / rows[k][k]
        rows = [pivot if i == k else row - row[k] * pivot for i, row in enumerate(rows)]
    return Matrix(row[size:] for row in rows), determinant
