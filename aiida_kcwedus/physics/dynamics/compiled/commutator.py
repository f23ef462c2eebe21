"""-i[h, ρ] of packed matrices, compiled for each number of orbitals so that every offset is a constant."""

from functools import cache, reduce
from itertools import product
from operator import add
from typing import Any

from aiida_kcwedus.physics.dynamics.compiled.caching import callback
from aiida_kcwedus.physics.dynamics.compiled.products import Block, packed_length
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


class _Blocks:
    """Emits the blocks of one triangle of a commutator."""

    def __init__(self, code: Code, size: int, out: Memory, h: Memory, rho: Memory) -> None:
        self.code, self.size, self.out, self.h, self.rho = code, size, out, h, rho

    def off_diagonal(self, row: Value, column: Value, width: int) -> None:
        """Eight sums barely hide the latency of a multiply-add, so each product gets its own where they fit."""
        blocks = [Block(self.code, self.size, row, column, 2, width) for _ in range(NUM_REGISTERS // 16)]
        with self.code.loop(0, self.size) as inner:
            blocks[0].add(self.h, self.rho, inner, +1)
            blocks[-1].add(self.rho, self.h, inner, -1)
        for i, j in blocks[0].sums:
            real, imaginary = (reduce(add, [block.sums[i, j][part].value for block in blocks]) for part in range(2))
            blocks[0].store(self.out, i, j, imaginary - real, imaginary + real)

    def diagonal(self, row: Value, width: int) -> None:
        """Here ρh is the conjugate transpose of hρ within the block."""
        block = Block(self.code, self.size, row, row, width, width)
        with self.code.loop(0, self.size) as inner:
            block.add(self.h, self.rho, inner, +1)
        for (i, j), (own_real, own_imaginary) in block.sums.items():
            if i == j:
                self.out[(row + i) * ((self.size + 1) * LANES)] = own_imaginary.value
            elif i < j:
                real = own_real.value - block.sums[j, i][0].value
                imaginary = own_imaginary.value + block.sums[j, i][1].value
                block.store(self.out, i, j, imaginary - real, imaginary + real)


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
