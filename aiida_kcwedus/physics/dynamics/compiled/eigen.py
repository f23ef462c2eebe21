"""Bands of packed matrices by Jacobi rotations, which treat all lanes alike where LAPACK would branch."""

from aiida_kcwedus.physics.dynamics.compiled.caching import compiled
from aiida_kcwedus.physics.dynamics.compiled.simd import LANES, Code, Memory, Value, Variable, routine

_MAX_SWEEPS = 40
_NEGLIGIBLE = 1e-31  # a squared entry, as a share of the squared norm
_COMPLEX = 2 * LANES


def eigen_workspace(size: int) -> int:
    """Doubles that `expect` needs."""
    return (4 * size + 1) * size * LANES


class _Work:
    """Column j of the matrix followed by eigenvector j, for each j; then each eigenvalue's place in rising order."""

    def __init__(self, code: Code, start: Value, size: Value) -> None:
        self.size, (self.memory,) = size, code.memory(start)
        self.places = self.memory + size * size * (2 * _COMPLEX)

    def entry(self, row: Value, column: Value) -> Memory:
        return self.memory + (column * self.size * 2 + row) * _COMPLEX

    def component(self, row: Value, column: Value) -> Memory:
        return self.entry(row + self.size, column)


def _put(entry: Memory, real: Value, imaginary: Value) -> None:
    entry[0], entry[LANES] = real, imaginary


def _rotate(code: Code, work: _Work, p: Value, q: Value) -> None:
    """Make the entry (p, q) zero."""
    zero, one = code.vector(0), code.vector(1)
    real, imaginary = work.entry(p, q)[0], work.entry(p, q)[LANES]
    low, high = work.entry(p, p)[0], work.entry(q, q)[0]
    square, half = real * real + imaginary * imaginary, (high - low) * 0.5
    root = (half * half + square + 1e-200).sqrt()
    ratio = one / (half + (half < 0).choose(zero - root, root))
    cosine = one / (ratio * ratio * square + 1).sqrt()
    sine_real, sine_imaginary = cosine * ratio * real, cosine * ratio * imaginary

    def mix(first: Memory, second: Memory) -> tuple[Value, Value, Value, Value]:
        a, b, c, d = first[0], first[LANES], second[0], second[LANES]
        mixed = (
            cosine * a - sine_real * c - sine_imaginary * d,
            cosine * b - sine_real * d + sine_imaginary * c,
            cosine * c + sine_real * a - sine_imaginary * b,
            cosine * d + sine_real * b + sine_imaginary * a,
        )
        _put(first, *mixed[:2])
        _put(second, *mixed[2:])
        return mixed

    with code.loop(0, work.size) as row:
        a, b, c, d = mix(work.entry(row, p), work.entry(row, q))
        _put(work.entry(p, row), a, zero - b)
        _put(work.entry(q, row), c, zero - d)
    _put(work.entry(p, p), low - ratio * square, zero)
    _put(work.entry(q, q), high + ratio * square, zero)
    _put(work.entry(p, q), zero, zero)
    _put(work.entry(q, p), zero, zero)
    with code.loop(0, work.size) as row:
        mix(work.component(row, p), work.component(row, q))


@routine
def _diagonalise(code: Code, work_at: Value, matrix_at: Value, size: Value) -> None:
    work, (matrix,) = _Work(code, work_at, size), code.memory(matrix_at)
    zero, one = code.vector(0), code.vector(1)
    norm = Variable(zero)
    with code.loop(0, size) as j, code.loop(0, size) as i:
        entry, mirrored = matrix[(i * size + j) * LANES], matrix[(j * size + i) * LANES]
        _put(work.entry(i, j), (entry + mirrored) * 0.5, (entry - mirrored) * 0.5)
        _put(work.component(i, j), i.equals(j).choose(one, 0), zero)
        norm.value += entry * entry
    last_active = Variable(code.integer(-1))
    with (
        code.loop(0, _MAX_SWEEPS) as sweep,
        code.when(last_active.value.equals(sweep - 1)),
        code.loop(1, size) as distance,
        code.loop(distance, size) as q,
    ):
        entry_pq = work.entry(q - distance, q)
        square = entry_pq[0] * entry_pq[0] + entry_pq[LANES] * entry_pq[LANES]
        with code.when((square > norm.value * _NEGLIGIBLE).any()):
            _rotate(code, work, q - distance, q)
            last_active.value = sweep
    with code.loop(0, size) as j:
        work.places[j * LANES] = zero
        with code.loop(0, j) as i:
            swapped = (work.entry(j, j)[0] < work.entry(i, i)[0]).choose(one, 0)
            work.places[i * LANES] += swapped
            work.places[j * LANES] += one - swapped


@routine
def _expect(code: Code, out_at: Value, work_at: Value, size: Value, matrix_at: Value) -> None:
    work, (out, matrix) = _Work(code, work_at, size), code.memory(out_at, matrix_at)
    with code.loop(0, size) as band:
        total = Variable(code.vector(0))
        with code.loop(0, size) as i:
            with_real, with_imaginary = Variable(code.vector(0)), Variable(code.vector(0))
            with code.loop(0, size) as j:
                with_real.value += matrix[(i * size + j) * LANES] * work.component(j, band)[0]
                with_imaginary.value += matrix[(i * size + j) * LANES] * work.component(j, band)[LANES]
            real, imaginary = work.component(i, band)[0], work.component(i, band)[LANES]
            total.value += (real + imaginary) * with_real.value + (imaginary - real) * with_imaginary.value
        place = Variable(code.vector(0))
        with code.loop(0, size) as slot:
            out[slot * LANES] = work.places[band * LANES].equals(place.value).choose(total.value, out[slot * LANES])
            place.value += 1


@compiled
def expect(out: int, work: int, size: int, operator: int, matrix: int) -> None:
    """The expectation of a packed matrix in each band, lowest first, as the first `size` vectors of `out`."""
    _diagonalise((work, operator, size))
    _expect((out, work, size, matrix))
