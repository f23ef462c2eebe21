"""The basis in which the mesh holds its matrices. Operators in R-space always stay in the Wannier basis."""

from dataclasses import dataclass

import numpy as np

from aiida_kcwedus.physics.arrays import Real
from aiida_kcwedus.physics.wannier.model import TightBinding

_SAME_ATOM = 2.0  # bohr between the centres of two hybrids. It affects only how long a step may be


@dataclass(frozen=True)
class Frame:
    """Orbital n carries the phase exp(iA·centres[n]), which takes the place of E·centres[n] in the Hamiltonian.

    An integrator's error is then the same whichever cell an orbital is counted in, and has the crystal's symmetry.
    """

    centres: Real  # [n, xyz]
    on_site: Real  # [n, n]: the part of H that the integrator treats exactly
    levels: Real  # its eigenvalues
    states: Real | None  # its eigenvectors, in columns, unless they are the orbitals themselves


def orbital_frame(model: TightBinding) -> Frame:
    size = model.num_orbitals
    return Frame(model.centres, np.zeros((size, size)), np.zeros(size), None)


def atomic_frame(model: TightBinding) -> Frame:
    """The eigenstates of each atom's own block of H, where an atom is a cluster of orbital centres."""
    centres, size = model.centres, model.num_orbitals
    together = np.linalg.norm(centres[:, None] - centres, axis=-1) < _SAME_ATOM
    for _ in range(size.bit_length()):
        together = together @ together
    home = model.hamiltonian[~model.vectors.any(axis=1)][0].real
    on_site = together * (home + home.T) / 2
    middles = together @ centres / together.sum(axis=1, keepdims=True)
    levels, states = on_site.diagonal().copy(), np.eye(size)
    if abs(on_site - np.diag(levels)).max() <= 1e-3 * np.ptp(levels):
        return Frame(middles, np.diag(levels), levels, None)
    for atom in np.unique(together, axis=0):
        levels[atom], states[np.ix_(atom, atom)] = np.linalg.eigh(on_site[np.ix_(atom, atom)])
    return Frame(middles, on_site, levels, states)
