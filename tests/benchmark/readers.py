"""Time and memory of the readers at a usual size and at ten times that: `python -m tests.benchmark.readers`."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from aiida_kcwedus.formats.kernel import format_kernel, read_kernel
from aiida_kcwedus.formats.table import format_table, read_table
from aiida_kcwedus.formats.wannier90 import overlaps
from aiida_kcwedus.formats.wannier90.tb import format_tb, read_tb
from aiida_kcwedus.formats.wannier90.umat import format_umat, read_umat
from aiida_kcwedus.formats.wannier90.win import format_win, read_win
from aiida_kcwedus.formats.wannier90.wsvec import apply_wsvec
from aiida_kcwedus.formats.yaml_file import read_yaml
from aiida_kcwedus.physics.arrays import mesh_indices
from aiida_kcwedus.physics.wannier.model import Kernel, Overlaps, TightBinding

ORBITALS = 8
RANDOM = np.random.default_rng(0)


def noise(*shape):
    return RANDOM.normal(size=shape) + 1j * RANDOM.normal(size=shape)


def cases(scale):
    """The name, text and reader of each file. The usual size is 8 orbitals from 8×8×8 points."""
    vectors = mesh_indices((8 * scale, 8, 8))
    count, square = len(vectors), (ORBITALS, ORBITALS)
    model = TightBinding(5 * np.eye(3), vectors, noise(count, *square), noise(count, 3, *square))
    yield "_tb.dat", format_tb(model, ""), read_tb
    entries = (
        f"{a} {b} {c} {n + 1} {m + 1}\n1\n0 0 0\n" for a, b, c in vectors.tolist() for n, m in np.ndindex(square)
    )
    yield "_wsvec.dat", "title\n" + "".join(entries), lambda path: apply_wsvec(path, model)
    yield "kernel", format_kernel(Kernel(vectors, model.hamiltonian.real)), read_kernel
    yield "_u.mat", format_umat(vectors / 8, model.hamiltonian), read_umat
    yield ".amn", overlaps.format_amn(model.hamiltonian), overlaps.read_amn
    shifts = np.zeros((count, 8, 3), int)
    yield ".mmn", overlaps.format_mmn(Overlaps(shifts[..., 0], shifts, noise(count, 8, *square))), overlaps.read_mmn
    yield ".win", format_win({}, model.cell, [], [], vectors / 8, []), lambda path: read_win(path).kpoints
    yield "table", format_table(dict(zip("txyz", noise(4, 5000 * scale).real, strict=True))), read_table
    yield "job", "pulses:\n" + "  - {energy_ev: 1.5, polarization: [1, 0, 0]}\n" * 500 * scale, read_yaml


def measure(text, read):
    """Megabytes of the file, CPU seconds, and megabytes at the peak."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "file")
        path.write_text(text)
        start = time.process_time()
        read(path)
        seconds = time.process_time() - start
        tracemalloc.start()
        read(path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return np.array([len(text) / 1e6, seconds, peak / 1e6])


if __name__ == "__main__":
    print(f"{'':12}{'MB':>8}{'s':>8}{'peak MB':>8}   at ten times the size: time and memory grow by")
    for (name, *usual), (_, *large) in zip(cases(1), cases(10), strict=True):
        first, second = measure(*usual), measure(*large)
        print(f"{name:12}", *(f"{value:7.2f}" for value in (*first, *(second / first)[1:])), flush=True)
