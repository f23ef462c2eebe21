"""Every Kohn-Sham state of the plane-wave basis: found at the irreducible k-points, and rotated to the others."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from aiida_kcwedus.physics.arrays import Complex, Integer, Real, mesh_indices
from aiida_kcwedus.physics.ranks import Ranks
from aiida_kcwedus.physics.screening.crystal import Crystal
from aiida_kcwedus.physics.screening.planewaves import Coefficients, grid_miller
from aiida_kcwedus.physics.screening.radial import nonlocal_projectors
from aiida_kcwedus.physics.screening.symmetry import Operation, Symmetry

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
"""`map`, or that of a pool of threads."""

_ROWS = 256  # of the Hamiltonian at a time, to bound the temporary arrays


@dataclass(frozen=True)
class Spectrum:
    """The solutions at one irreducible k-point."""

    vectors: Integer  # [G, 3]
    energies: Real
    filled: Coefficients  # [G, band]
    empty: Coefficients


@dataclass(frozen=True)
class States:
    """The states at one k-point, as an operation on those of an irreducible one."""

    spectrum: Spectrum
    operation: Operation
    symmetry: Symmetry

    @property
    def vectors(self) -> Integer:
        return self.spectrum.vectors @ self.operation.matrix

    @property
    def filled(self) -> Coefficients:
        return self.operation.apply(self.symmetry.lattice.miller(self.spectrum.vectors), self.spectrum.filled)

    def solve_sternheimer(self, energies: Real, sources: Complex) -> Complex:
        """(H − energy)⁻¹ within the empty states, on sources[G, column] with one energy for each column."""
        miller, empty = self.symmetry.lattice.miller(self.spectrum.vectors), self.spectrum.empty
        inverse_gaps = 1 / (self.spectrum.energies[-empty.shape[1] :, None] - energies)
        sources = self.operation.undo(miller, sources)
        if self.symmetry.real:
            amplitudes = (empty.T @ sources.view(float)).view(complex) * inverse_gaps
            return self.operation.apply(miller, (empty @ amplitudes.view(float)).view(complex))
        return self.operation.apply(miller, empty @ ((empty.T @ sources.conj()).conj() * inverse_gaps))


def local_components(crystal: Crystal, symmetry: Symmetry) -> Coefficients:
    """The Fourier components of the local potential, about the origin of the symmetry."""
    components = np.fft.fftn(crystal.potential, norm="forward")
    components *= symmetry.origin_phases(grid_miller(components.shape))
    return components.real.copy() if symmetry.real else components


def hamiltonian(crystal: Crystal, symmetry: Symmetry, vectors: Integer) -> Coefficients:
    miller, local = symmetry.lattice.miller(vectors), local_components(crystal, symmetry)
    # In a table of all differences, the place of G − G' is the difference of two places.
    span = np.ptp(miller, axis=0)
    table = local[np.ix_(*(np.arange(-width, width + 1) % size for width, size in zip(span, local.shape, strict=True)))]
    places = np.ravel_multi_index(tuple((miller - miller.min(axis=0)).T), table.shape)
    projectors, strengths = nonlocal_projectors(crystal, vectors @ symmetry.lattice.steps, symmetry.origin)
    if symmetry.real:
        projectors, strengths = projectors.view(float), strengths.repeat(2)
    matrix = (projectors * strengths) @ projectors.conj().T
    for start in range(0, len(matrix), _ROWS):
        rows = slice(start, start + _ROWS)
        matrix[rows] += table.take(places[rows, None] - places + table.size // 2)
    matrix[np.diag_indices_from(matrix)] += symmetry.lattice.squares(vectors) / 2
    return matrix


def solve_states(
    crystal: Crystal, symmetry: Symmetry, ranks: Ranks, threads: Map, solved: Callable[[int, Real], None]
) -> list[States]:
    """The states at each mesh point. `solved` hears the number and the energies of each point that this rank did."""
    points, irreducible = mesh_indices(symmetry.lattice.mesh), symmetry.irreducible()
    spheres = {index: symmetry.lattice.sphere(points[index], crystal.wave_radius) for index in irreducible}
    mine = irreducible[ranks.index :: ranks.count]
    found = {}
    solutions = threads(lambda index: np.linalg.eigh(hamiltonian(crystal, symmetry, spheres[index])), mine)
    for index, solution in zip(mine, solutions, strict=True):
        solved(index, solution[0])
        found[index] = solution
    states: dict[int, States] = {}
    for index, vectors in spheres.items():
        size = len(vectors)
        own = found.pop(index, None) or (np.zeros(size), np.zeros((size, size), float if symmetry.real else complex))
        energies, matrix = map(ranks.sum, own)
        spectrum = Spectrum(vectors, energies, matrix[:, : crystal.filled_bands], matrix[:, crystal.filled_bands :])
        for operation, image in zip(symmetry.operations, symmetry.images(points[index]), strict=True):
            states.setdefault(image, States(spectrum, operation, symmetry))
    return [states[index] for index in range(len(points))]
