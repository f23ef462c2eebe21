"""The parts that _tb.dat, _hr.dat and _r.dat share."""

from pathlib import Path

import numpy as np

from aiida_kcwedus.errors import InputError
from aiida_kcwedus.formats.records import Records, repeats
from aiida_kcwedus.physics.arrays import Complex, Integer, Real
from aiida_kcwedus.physics.wannier.lattice import MAX_COMPONENT, vector_keys


def read_degeneracies(records: Records, count: int) -> Integer:
    what = "the degeneracies of the R vectors"
    return records.integers(records.rows(1, count, what)[0], "a degeneracy", lowest=1)


def read_vectors(records: Records, heads: Real) -> Integer:
    """Lattice vectors, each of which may stand once."""
    vectors = records.integers(heads, "a component of R", -MAX_COMPONENT, MAX_COMPONENT)
    records.require(heads, ~repeats(vector_keys(vectors)), "this R has stood before")
    return vectors


def require_home(vectors: Integer, path: Path) -> None:
    if vectors.any(axis=1).all():
        raise InputError("has no block for R = 0 0 0", path)


def read_matrices(records: Records, rows: Real, size: int) -> Complex:
    """Rows of `n m Re Im ...`, in any order, as [R, component, n, m]."""
    slots = records.slots(rows[..., :2], (size, size), "the pair of orbitals")
    elements = rows[..., 2::2] + 1j * rows[..., 3::2]
    matrices = np.empty_like(elements)
    matrices[np.arange(len(rows))[:, None], slots] = elements
    return np.ascontiguousarray(matrices.transpose(0, 2, 1)).reshape(len(rows), -1, size, size)
