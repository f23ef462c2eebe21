"""Blocks of a product of two packed matrices, kept in registers.

For a packed M, the pair M[i, l] + i M[l, i] is (1 + i) times the Hermitian entry (l, i). The phase cancels in
conj(a_li) b_lj, so the product needs no unpacking, and comes out doubled.
"""

from itertools import product

from aiida_kcwedus.physics.dynamics.compiled.simd import LANES, Code, Memory, Value, Variable


def packed_length(size: int) -> int:
    """Vectors per matrix: a multiple of `LANES`, and no large power of two, which would crowd a few cache sets."""
    length = -(-size * size // LANES) * LANES
    return length + LANES if length % 32 == 0 else length


class Block:
    """The real and the imaginary sums of the entries (row + i, column + j)."""

    def __init__(self, code: Code, size: int, row: Value, column: Value, height: int, width: int) -> None:
        self.size, self.row, self.column, zero = size, row, column, code.vector(0)
        self.sums = {place: (Variable(zero), Variable(zero)) for place in product(range(height), range(width))}

    def add(self, left: Memory, right: Memory, inner: Value, sign: int) -> None:
        """Add one term of ±left right."""

        def entry(matrix: Memory, start: Value, offset: int, part: int) -> Value:
            if part == 0:
                return (matrix + (start * self.size + inner) * LANES)[offset * self.size * LANES]
            return (matrix + (inner * self.size + start) * LANES)[offset * LANES]

        for left_part, right_part in product(range(2), repeat=2):
            for (i, j), parts in self.sums.items():
                term = entry(left, self.row, i, left_part) * entry(right, self.column, j, right_part)
                total = parts[left_part != right_part]
                total.value = total.value + term if (left_part > right_part) == (sign < 0) else total.value - term

    def store(self, out: Memory, i: int, j: int, upper: Value, lower: Value) -> None:
        """Write half of each value to an entry and to its mirror image."""
        out[((self.row + i) * self.size + self.column + j) * LANES] = upper * 0.5
        out[((self.column + j) * self.size + self.row + i) * LANES] = lower * 0.5
