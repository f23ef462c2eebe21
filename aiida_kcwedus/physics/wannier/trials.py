"""Trial orbitals for any insulator, from the periodic table and the projections of its bands."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aiida_kcwedus.errors import InputError
from aiida_kcwedus.physics.arrays import Complex, Real, mesh_indices

_RARE_GASES = (0, 2, 10, 18, 36, 54, 86, 118)
_TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)
_SIZES = {"s": 1, "p": 3, "d": 5, "f": 7}
_SEMICORE = {0: "", 2: "s", 8: "sp", 10: "d", 18: "spd", 24: "df", 22: "spf", 32: "spdf"}
_SAME_ATOM_BONUS = 0.3


@dataclass(frozen=True)
class Shells:
    """The letters of an atom's shells in a minimal basis."""

    semicore: str
    valence: str

    @property
    def distinct(self) -> list[str]:
        return [letter for letter in _SIZES if letter in self.semicore + self.valence]


def minimal_basis(atomic_number: int, valence_electrons: int) -> Shells:
    """The closed shells that the pseudopotential keeps, and those that bond or take the first excitations."""
    period = next(row for row, closed in enumerate(_RARE_GASES) if atomic_number <= closed)
    outer, to_close = atomic_number - _RARE_GASES[period - 1], _RARE_GASES[period] - atomic_number
    lowest_empty = "sd" if period > 3 or (period == 3 and to_close == 0) else "sp"
    if period == 1:
        valence = "s" if to_close else "s" + lowest_empty
    elif to_close <= 6:  # zinc's column and those to its right
        outer, valence = 8 - to_close, "sp" if to_close else "sp" + lowest_empty
    else:
        outer -= 14 if outer > 16 else 0
        valence = "spd" if outer == 11 else lowest_empty
    if valence_electrons - outer not in _SEMICORE:
        raise InputError(
            f"no trial orbitals are known for element {atomic_number} with {valence_electrons} valence electrons: "
            "give `wannier.occupied` and `wannier.empty`"
        )
    return Shells(_SEMICORE[valence_electrons - outer], valence)


def count_orbitals(letters: str) -> int:
    return sum(_SIZES[letter] for letter in letters)


class TrialPool:
    """One projection per atom and angular function, in Wannier90's order, dealt out to the blocks in turn."""

    def __init__(self, cell: Real, positions: Real, shells: Sequence[Shells]) -> None:
        self._cell, self._positions = cell, positions
        columns = [
            (atom, letter, (basis.semicore + basis.valence).count(letter))
            for atom, basis in enumerate(shells)
            for letter in basis.distinct
            for _ in range(_SIZES[letter])
        ]
        self._atoms, self._letters, self._left = (np.array(values) for values in zip(*columns, strict=True))

    def take(self, projections: Complex) -> tuple[Real, Real]:
        """The trial orbitals that best span a block, from its projections[k, band, column], and their centres.

        Each choice makes the volume that they span largest at all k together: a guess that is singular at one
        k-point gives a gauge that is not smooth.
        """
        chosen: list[int] = []
        residual = projections
        for _ in range(projections.shape[1]):
            norms = np.linalg.norm(residual, axis=1)
            score = np.log(norms**2 + 1e-8).mean(axis=0) + _SAME_ATOM_BONUS * np.isin(self._atoms, self._atoms[chosen])
            chosen.append(int(np.where(self._left > 0, score, -np.inf).argmax()))
            self._left[chosen[-1]] -= 1
            direction = residual[:, :, chosen[-1], None] / np.maximum(norms[:, chosen[-1], None, None], 1e-12)
            residual = residual - direction * (direction.conj() * residual).sum(axis=1, keepdims=True)
        return self._hybridise(sorted(chosen))

    def take_rest(self) -> tuple[Real, Real]:
        """The trial orbitals of the empty bands: what the filled ones left of the minimal basis."""
        return self._hybridise(list(np.flatnonzero(self._left)))

    def _hybridise(self, columns: list[int]) -> tuple[Real, Real]:
        """Turn each whole s, p set into hybrids: pure s and p are a saddle point of the spread."""
        trial = np.eye(len(self._atoms))[:, columns]
        atoms = self._atoms[columns]
        for atom in np.unique(atoms):
            members = np.flatnonzero((atoms == atom) & np.isin(self._letters[columns], ["s", "p"]))
            if len(members) == 4:
                hybrids = np.hstack([np.ones((4, 1)), np.sqrt(3) * self._bond_directions(atom)[:, [2, 0, 1]]])
                left, _, right = np.linalg.svd(hybrids.T)
                trial[:, members] = trial[:, members] @ left @ right
        return trial, self._positions[atoms]

    def _bond_directions(self, atom: int) -> Real:
        """The four bonds of a tetrahedral atom, and a regular tetrahedron for any other."""
        images = self._positions[:, None] + (mesh_indices((5, 5, 5)) - 2) @ self._cell
        bonds = (images - self._positions[atom]).reshape(-1, 3)
        bonds = bonds[np.argsort(np.linalg.norm(bonds, axis=1), kind="stable")[1:6]]
        lengths = np.linalg.norm(bonds, axis=1)
        directions = bonds[:4] / lengths[:4, None]
        tetrahedral = lengths[4] > 1.2 * lengths[3] and np.allclose(
            directions @ directions.T, _TETRAHEDRON @ _TETRAHEDRON.T, atol=0.3
        )
        return directions if tetrahedral else _TETRAHEDRON
