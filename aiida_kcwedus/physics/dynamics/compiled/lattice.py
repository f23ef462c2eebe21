"""The work in R-space between two passes over the mesh.

There an operator is packed as X[R, n, m] = Re O_nm(R) + Im O_nm(R), and at k as
M_nm(k) = Σ_R X_nm(R) cos(k·R) - X_mn(R) sin(k·R). The cosine and the sine of k·R are four products each of the
axes' own cosines and sines, which `places[R, 8]` finds in a box of coefficients and `signs[R, 8]` weighs.
"""

import numpy as np

from aiida_kcwedus.physics.arrays import Integer, Real
from aiida_kcwedus.physics.dynamics.compiled.caching import compiled
from aiida_kcwedus.physics.dynamics.compiled.simd import LANES


@compiled
def fill_bases(bases: Real, mesh: Integer, shift: Real) -> None:
    """bases[axis, k] = 1, cos φ, sin φ, cos 2φ... at φ = 2πk/N + shift."""
    for axis in range(3):
        for k in range(mesh[axis]):
            angle = 2 * np.pi * k / mesh[axis] + shift[axis]
            turn, phase = complex(np.cos(angle), np.sin(angle)), 1 + 0j
            bases[axis, k, 0] = 1
            for harmonic in range(1, bases.shape[2], 2):
                phase *= turn
                bases[axis, k, harmonic], bases[axis, k, harmonic + 1] = phase.real, phase.imag


@compiled
def box_to_vectors(packed: Real, box: Real, places: Integer, signs: Real, size: int) -> None:
    sine = np.empty(size * size)
    for r in range(len(places)):
        a, b, c, d, e, f, g, h = places[r]
        sa, sb, sc, sd, se, sf, sg, sh = signs[r]
        for i in range(size * size):
            packed[r, i] = sa * box[a, i] + sb * box[b, i] + sc * box[c, i] + sd * box[d, i]
        for i in range(size * size):
            sine[i] = se * box[e, i] + sf * box[f, i] + sg * box[g, i] + sh * box[h, i]
        for n in range(np.uint64(size)):
            for m in range(np.uint64(size)):
                packed[r, n * np.uint64(size) + m] -= sine[m * np.uint64(size) + n]


@compiled
def vectors_to_box(box: Real, packed: Real, places: Integer, signs: Real, size: int) -> None:
    transposed = np.empty(size * size)
    box.fill(0)
    for r in range(len(places)):
        for n in range(np.uint64(size)):
            for m in range(np.uint64(size)):
                transposed[m * np.uint64(size) + n] = packed[r, n * np.uint64(size) + m]
        for term in range(4):
            cosine, sine = places[r, term], places[r, term + 4]
            cosine_sign, sine_sign = signs[r, term], signs[r, term + 4]
            if cosine_sign != 0:
                for i in range(size * size):
                    box[cosine, i] += cosine_sign * packed[r, i]
            if sine_sign != 0:
                for i in range(size * size):
                    box[sine, i] -= sine_sign * transposed[i]


@compiled
def average_orbits(values: Real, orbits: Integer, signs: Real, shares: Real) -> None:
    """Replace each value by the mean over its orbit, which has 1/shares[orbit] members."""
    sums = np.zeros(len(shares))
    for i in range(len(values)):
        sums[np.uint64(orbits[i])] += signs[i] * values[i]
    for i in range(len(values)):
        values[i] = signs[i] * sums[np.uint64(orbits[i])] * shares[np.uint64(orbits[i])]


@compiled
def gradient_trace(density: Real, operator: Real, opposite: Integer, cartesian: Real) -> Real:
    """The mean over k of Tr(ρ ∇O), from packed [R, n, m]. `opposite[R]` is the place of -R."""
    total = np.zeros(3)
    for r in range(len(opposite)):
        overlap, other = 0.0, opposite[r]
        if other > r:
            for n in range(density.shape[1]):
                for m in range(density.shape[1]):
                    overlap += density[r, n, m] * operator[other, m, n] - operator[r, n, m] * density[other, m, n]
            for axis in range(3):
                total[axis] += overlap * cartesian[r, axis]
    return total


@compiled
def largest_excess(matrices: Real, size: int) -> float:
    """The largest Tr ρ² - Tr ρ of matrices[k, entry, lane], at least zero, and infinite if any is not a number."""
    largest = 0.0
    for k in range(len(matrices)):
        for lane in range(LANES):
            excess = 0.0
            for i in range(size * size):
                excess += matrices[k, i, lane] ** 2
            for n in range(size):
                excess -= matrices[k, n * (size + 1), lane]
            largest = np.inf if np.isnan(excess) else max(largest, excess)
    return largest
