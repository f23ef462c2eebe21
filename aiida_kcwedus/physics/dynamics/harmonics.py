"""Move packed operators between a list of lattice vectors and the box of harmonics that a pass works with."""

from collections.abc import Sequence

import numpy as np

from aiida_kcwedus.physics.arrays import Integer, Real
from aiida_kcwedus.physics.dynamics.compiled.commutator import packed_length
from aiida_kcwedus.physics.dynamics.compiled.lattice import average_orbits, box_to_vectors, vectors_to_box
from aiida_kcwedus.physics.dynamics.compiled.simd import aligned_zeros
from aiida_kcwedus.physics.dynamics.layout import harmonics
from aiida_kcwedus.physics.dynamics.symmetry import Operation, orbits

# cos(a + b + c) = ccc - css - scs - ssc, and sin(a + b + c) = scc + csc + ccs - sss. A one marks a sine.
_SINES = np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]])
_SIGNS = np.array([1.0, -1, -1, -1, 1, 1, 1, -1])


class Harmonics:
    """The coefficients [b1, b2, b3, entry] that a list of vectors needs along the axes of a layout."""

    def __init__(self, vectors: Integer, axes: Integer, size: int, group: Sequence[Operation]) -> None:
        along = (vectors @ axes)[:, None]
        self.box, self._size = harmonics(along[:, 0]), size
        self.coefficients = aligned_zeros(int(np.prod(self.box)), packed_length(size))
        places = np.maximum(2 * abs(along) - 1 + _SINES, 0)
        self._places = np.ascontiguousarray(np.ravel_multi_index(tuple(np.moveaxis(places, -1, 0)), self.box))
        self._signs = np.ascontiguousarray(_SIGNS * np.where(_SINES, np.sign(along), 1).prod(axis=-1))
        self._orbits = orbits(group, vectors) if len(group) > 1 else None

    def load(self, packed: Real) -> None:
        """Set the coefficients to those of an operator [R, n, m]."""
        vectors_to_box(self.coefficients, packed.reshape(len(packed), -1), self._places, self._signs, self._size)

    def read(self) -> Real:
        """The operator [R, n, m] over the whole mesh, when the coefficients are weighted sums over the kept lines."""
        packed = np.empty((len(self._places), self._size**2))
        box_to_vectors(packed, self.coefficients, self._places, self._signs, self._size)
        if self._orbits is not None:
            average_orbits(packed.reshape(-1), *self._orbits)
        return packed.reshape(-1, self._size, self._size)
