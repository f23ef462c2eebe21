"""-i[h, ρ] of packed matrices, compiled for each number of orbitals so that every offset is a constant.

For a packed M, the pair M[i, l] + i M[l, i] is (1 + i) times the Hermitian entry (l, i). The phase cancels in
conj(h_li) ρ_lj, so the product needs no unpacking, and only one triangle of it is computed.
"""

from functools import cache, reduce
from itertools import product
from operator import add
from typing import Any

from aiida_kcwedus.physics.dynamics.compiled.caching import callback
from aiida_kcwedus.physics.dynamics.compiled.simd import (
    CACHE_LINE,
    LANES,
    NUM_REGISTERS,
    Code,
    Memory,
    Value,
    Variable,
    sized_routine,
)

NUM_PREFETCHED = 3
_Sums = dict[tuple[int, int], tuple[Variable, Variable]]


def packed_length(size: int) -> int:
    """Vectors per matrix: a multiple of `LANES`, and no large power of two, which would crowd a few cache sets."""
    length = -(-size * size // LANES) * LANES
    return length + LANES if length % 32 == 0 else length


class _Blocks:
    """Emits the blocks of one commutator."""

    def __init__(self, code: Code, size: int, out: Memory, h: Memory, rho: Memory) -> None:
        self.code, self.size, self.out, self.h, self.rho = code, size, out, h, rho

    def _zeros(self, height: int, width: int) -> _Sums:
        zero = self.code.vector(0)
        return {place: (Variable(zero), Variable(zero)) for place in product(range(height), range(width))}

    def _add(
        self, sums: _Sums, left: Memory, right: Memory, row: Value, column: Value, inner: Value, sign: int
    ) -> None:
        """Add one term of ±left† right."""

        def entry(matrix: Memory, start: Value, offset: int, part: int) -> Value:
            if part == 0:
                return (matrix + (start * self.size + inner) * LANES)[offset * self.size * LANES]
            return (matrix + (inner * self.size + start) * LANES)[offset * LANES]

        for left_part, right_part in product(range(2), repeat=2):
            for (i, j), parts in sums.items():
                term = entry(left, row, i, left_part) * entry(right, column, j, right_part)
                total = parts[left_part != right_part]
                total.value = total.value + term if (left_part > right_part) == (sign < 0) else total.value - term

    def _store(self, i: Value, j: Value, real: Value, imaginary: Value) -> None:
        self.out[(i * self.size + j) * LANES] = (imaginary - real) * 0.5
        self.out[(j * self.size + i) * LANES] = (imaginary + real) * 0.5

    def off_diagonal(self, row: Value, column: Value, width: int) -> None:
        """Eight sums barely hide the latency of a multiply-add, so each product gets its own where they fit."""
        parts = [self._zeros(2, width) for _ in range(NUM_REGISTERS // 16)]
        with self.code.loop(0, self.size) as inner:
            self._add(parts[0], self.h, self.rho, row, column, inner, +1)
            self._add(parts[-1], self.rho, self.h, row, column, inner, -1)
        for i, j in parts[0]:
            real, imaginary = (reduce(add, [sums[i, j][part].value for sums in parts]) for part in range(2))
            self._store(row + i, column + j, real, imaginary)

    def diagonal(self, row: Value, width: int) -> None:
        """Here ρh is the conjugate transpose of hρ within the block."""
        sums = self._zeros(width, width)
        with self.code.loop(0, self.size) as inner:
            self._add(sums, self.h, self.rho, row, row, inner, +1)
        for (i, j), (real, imaginary) in sums.items():
            if i == j:
                self.out[(row + i) * ((self.size + 1) * LANES)] = imaginary.value
            elif i < j:
                self._store(row + i, row + j, real.value - sums[j, i][0].value, imaginary.value + sums[j, i][1].value)


def _emit(code: Code, size: int, out_at: Value, h_at: Value, rho_at: Value, count: Value, *ahead: Value) -> None:
    stride, even = packed_length(size) * LANES, size - size % 2
    num_blocks = (size // 2) * (size // 2 + 1) // 2
    lines_per_block = -(-stride // (CACHE_LINE * num_blocks))
    with code.loop(0, count * stride, stride) as start:
        blocks = _Blocks(code, size, *code.memory(out_at + start, h_at + start, rho_at + start))
        fetched = Variable(start)

        def prefetch() -> None:
            for stream, line in product(code.memory(*ahead), range(lines_per_block)):
                (stream + fetched.value).prefetch(line * CACHE_LINE)
            fetched.value += lines_per_block * CACHE_LINE

        with code.loop(0, even, 2) as row:
            prefetch()
            blocks.diagonal(row, 2)
            with code.loop(row + 2, even, 2) as column:
                prefetch()
                blocks.off_diagonal(row, column, 2)
            if size % 2:
                blocks.off_diagonal(row, code.integer(even), 1)
        if size % 2:
            blocks.diagonal(code.integer(even), 1)


_commute = sized_routine(_emit)


@cache
def commutator(size: int) -> Any:
    """A callback (out, h, ρ, count, *ahead) for `count` matrices. It prefetches as many at each address ahead."""

    def commute(out: int, h: int, rho: int, count: int, first: int, second: int, third: int) -> None:
        _commute(size, (out, h, rho, count, first, second, third))

    return callback(commute, 4 + NUM_PREFETCHED, f"_{size}")
