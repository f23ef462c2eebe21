"""SEED_hr.dat and SEED_r.dat: H(R) in eV and r(R) in Å, one line per element and without the cell."""

from pathlib import Path

import numpy as np

from aiida_kcwedus.errors import InputError
from aiida_kcwedus.formats.records import Records
from aiida_kcwedus.formats.wannier90.matrices import read_degeneracies, read_matrices, read_vectors, require_home
from aiida_kcwedus.physics.arrays import Complex, Integer, Real
from aiida_kcwedus.physics.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from aiida_kcwedus.physics.wannier.lattice import locate
from aiida_kcwedus.physics.wannier.model import TightBinding


def read_hr_and_r(hr: Path, r: Path, cell: Real) -> tuple[TightBinding, Integer]:
    """The model as it stands, and the degeneracies that were divided out. Only _hr.dat lists them."""
    records = Records.titled(hr)
    size, count = _read_sizes(records)
    degeneracies = read_degeneracies(records, count)
    vectors, hamiltonian = _read_elements(records, count, size, 1, "the Hamiltonian")
    require_home(vectors, hr)

    records = Records.titled(r)
    if (sizes := _read_sizes(records)) != (size, count):
        found = "{} orbitals and {} R vectors".format(*sizes)
        raise records.error(f"has {found}, but {hr.name} has {size} and {count}: they are of different models", 0)
    listed, position = _read_elements(records, count, size, 3, "the position matrix")
    order = locate(vectors, listed)
    if (order < 0).any():
        raise InputError(f"lacks R = {vectors[order.argmin()].tolist()}, which {hr.name} has", r)
    weights = 1 / degeneracies[:, None, None, None]
    hamiltonian, position = hamiltonian * weights / EV_PER_HARTREE, position[order] * weights / ANGSTROM_PER_BOHR
    return TightBinding(cell, vectors, hamiltonian[:, 0], position), degeneracies


def _read_sizes(records: Records) -> tuple[int, int]:
    (size,) = records.counts(1, "the number of orbitals")
    if records.next_width == 11:
        raise records.error("the number of R vectors is missing, as in Wannier90 2: write the file with release 3")
    return size, records.counts(1, "the number of R vectors")[0]


def _read_elements(records: Records, count: int, size: int, components: int, what: str) -> tuple[Integer, Complex]:
    _, rows = records.blocks(count, 0, size**2, 5 + 2 * components, what)
    records.finish(what)
    same = np.asarray(rows[..., :3] == rows[:, :1, :3])
    records.require(rows[..., :3], same, f"R must stay the same for {size**2} lines")
    return read_vectors(records, rows[:, 0, :3]), read_matrices(records, rows[..., 3:], size)
