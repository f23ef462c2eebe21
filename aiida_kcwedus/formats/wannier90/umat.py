"""SEED_u.mat and SEED_u_dis.mat: one matrix per k-point, column by column."""

from pathlib import Path

import numpy as np

from aiida_kcwedus.formats.records import Records, format_rows
from aiida_kcwedus.formats.text import one_line
from aiida_kcwedus.physics.arrays import Complex, Real


def read_umat(path: Path) -> tuple[Real, Complex]:
    """Fractional k-points and U[k, row, column]. `read_gauge` knows which bands the rows of _u_dis.mat are."""
    records = Records.titled(path)
    count, columns, rows = records.counts(3, "the numbers of k-points, orbitals and bands")
    kpoints, elements = records.blocks(count, 3, rows * columns, 2, "the U matrices")
    records.finish("the last U matrix")
    matrices = (elements[..., 0] + 1j * elements[..., 1]).reshape(count, columns, rows)
    return kpoints.copy(), np.ascontiguousarray(matrices.swapaxes(1, 2))


def format_umat(kpoints: Real, matrices: Complex, title: str = "aiida-kcwedus") -> str:
    """In Wannier90's own column widths and with a title, since kcw.x relies on both."""
    count, rows, columns = matrices.shape
    parts = [f"{one_line(title)}\n{count:12d}{columns:12d}{rows:12d}\n"]
    for kpoint, matrix in zip(kpoints, matrices, strict=True):
        elements = matrix.T.ravel()
        parts.append("\n{:15.10f}{:15.10f}{:15.10f}\n".format(*kpoint))
        parts.append(format_rows("%15.10f%15.10f", elements.real, elements.imag))
    return "".join(parts)
