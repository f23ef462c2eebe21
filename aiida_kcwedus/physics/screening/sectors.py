"""Split the plane waves of a k-point into sectors that the Hamiltonian does not couple."""

import numpy as np
from scipy import sparse

from aiida_kcwedus.physics.arrays import Integer
from aiida_kcwedus.physics.screening.planewaves import find
from aiida_kcwedus.physics.screening.symmetry import Symmetry

_EQUAL = 1e-3


def parity_sectors(group: Symmetry, vectors: Integer) -> list[sparse.csr_array]:
    """Orthonormal bases [G, function], each even or odd under some commuting twofold operations of the little group.

    Two sectors in place of one make the eigenproblem four times as quick, and halve its memory.
    """
    size, miller = len(vectors), group.lattice.miller(vectors)
    ones = np.ones((size, 1), float if group.real else complex)
    identity = sparse.diags_array(ones[:, 0], format="csr")
    projectors, first_in_orbit = [identity], np.arange(size)
    parities: list[sparse.csr_array] = []
    # Mirrors before inversion, which would exclude them where they commute only up to a sign.
    for operation in sorted(group.operations[1:], key=lambda each: -np.trace(each.matrix)):
        if operation.reverses or (operation.matrix @ operation.matrix != np.eye(3)).any():
            continue
        images = find(group.lattice.miller(vectors @ operation.matrix), miller)
        phases = operation.apply(miller, ones)[:, 0]
        squares = phases * phases[images]
        if abs(squares - squares[0]).max() > _EQUAL or (group.real and squares[0] < 0):
            continue
        parity = sparse.csr_array((phases / np.sqrt(squares[0]), (images, np.arange(size))), shape=(size, size))
        if all(abs(parity @ other - other @ parity).max() < _EQUAL for other in parities):
            halves = [projector @ (identity + sign * parity) / 2 for projector in projectors for sign in (1, -1)]
            halves = [half for half in halves if half.trace().real > 0.5]
            if len(halves) > len(projectors):
                projectors, first_in_orbit = halves, np.minimum(first_in_orbit, first_in_orbit[images])
                parities.append(parity)
    bases = []
    for projector in projectors:
        weights = projector.diagonal().real
        columns = projector[:, np.flatnonzero((first_in_orbit == np.arange(size)) & (weights > _EQUAL))]
        bases.append(sparse.csr_array(columns / np.sqrt((abs(columns) ** 2).sum(axis=0))))
    return bases
