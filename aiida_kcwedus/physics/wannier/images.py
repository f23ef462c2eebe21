"""Move each orbital pair of a periodic table to the images that bring its two centres closest."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aiida_kcwedus.physics.arrays import Integer, Mesh, Real, mesh_indices
from aiida_kcwedus.physics.units import ANGSTROM_PER_BOHR

EQUIDISTANT = 1e-3 / ANGSTROM_PER_BOHR


@dataclass(frozen=True)
class Images:
    """The Wigner-Seitz images of a supercell, pair by pair."""

    mesh: Mesh
    vectors: Integer  # [R, 3]
    weights: Real  # [R, n, m]: one over the number of equidistant images, or zero

    def shared(self, table: NDArray[Any]) -> NDArray[Any]:
        """Split table[N1, N2, N3, n, m] among equidistant images, as H, r and V need."""
        return np.asarray(self._lookup(table) * self.weights)

    def repeated(self, table: NDArray[Any]) -> NDArray[Any]:
        """Give every equidistant image the whole value, as W needs: it multiplies ρ point by point."""
        return np.asarray(self._lookup(table) * (self.weights > 0))

    def _lookup(self, table: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(table[tuple((self.vectors % self.mesh).T)])


def wigner_seitz_images(cell: Real, centres: Real, mesh: Mesh) -> Images:
    """Find the images for a row orbital in cell 0 and a column orbital in cell R."""
    supercell = np.array(mesh)[:, None] * cell
    reduction = _reducing_matrix(supercell)
    reduced = reduction @ supercell
    steps = reduction * np.array(mesh)
    shifts = mesh_indices((5, 5, 5)) - 2
    box = mesh_indices(mesh)
    found, pairs, shares = [], [], []
    for pair, separation in enumerate((centres[None] - centres[:, None]).reshape(-1, 3)):
        folded = box - np.rint((box @ cell + separation) @ np.linalg.inv(reduced)).astype(int) @ steps
        distance = np.linalg.norm((folded @ cell + separation)[:, None] + shifts @ reduced, axis=-1)
        closest = distance < distance.min(axis=1, keepdims=True) + EQUIDISTANT
        point, shift = np.nonzero(closest)
        found.append(folded[point] + shifts[shift] @ steps)
        pairs.append(np.full(len(point), pair))
        shares.append(1 / closest.sum(axis=1)[point])
    vectors, slots = np.unique(np.concatenate(found), axis=0, return_inverse=True)
    weights = np.zeros((len(vectors), len(centres) ** 2))
    weights[slots.ravel(), np.concatenate(pairs)] = np.concatenate(shares)
    return Images(mesh, vectors, weights.reshape(-1, len(centres), len(centres)))


def _reducing_matrix(basis: Real) -> Integer:
    """Unimodular matrix that shortens a skewed basis, so that a small search holds every nearest image."""
    matrix = np.eye(3, dtype=int)
    while True:
        start = matrix.copy()
        for row in range(3):
            others = np.delete(matrix, row, axis=0)
            nearest = np.rint(np.linalg.lstsq((others @ basis).T, matrix[row] @ basis, rcond=None)[0]).astype(int)
            candidates = matrix[row] - (nearest + mesh_indices((3, 3, 1))[:, :2] - 1) @ others
            lengths = np.linalg.norm(candidates @ basis, axis=1)
            if lengths.min() < np.linalg.norm(matrix[row] @ basis) * (1 - 1e-9):
                matrix[row] = candidates[lengths.argmin()]
        if (matrix == start).all():
            return matrix
