"""Wavefunctions and the charge density in a save folder, as Fortran records or as HDF5."""

import os
import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

from aiida_kcwedus.errors import InputError
from aiida_kcwedus.formats.text import quoted
from aiida_kcwedus.physics.arrays import Complex, Integer, Real
from aiida_kcwedus.physics.screening.crystal import PlaneWaves

_MAX_MILLER = 500
_MAX_HDF5_GROWTH = 100  # of a dataset over its file: a repacked file may be compressed


def read_wavefunctions(stem: Path, bands: int) -> tuple[Real, PlaneWaves]:
    """The Cartesian k-point and the lowest bands of the file `stem`.dat or `stem`.hdf5."""
    path = _existing(stem)
    if path.suffix == ".hdf5":
        kpoint, miller, values = _read_hdf5(path, "evc", bands)
    else:
        with _open(path) as stream:
            kpoint = np.array(struct.unpack("<i3d2id", _record(stream, path, 44, "the header"))[1:4])
            _, count, spinors, stored = struct.unpack("<4i", _record(stream, path, 16, "the sizes"))
            if spinors != 1:
                raise InputError("holds spinors, which are not supported", path)
            if stored < bands:
                raise InputError(f"holds {stored} bands, and {bands} are needed", path)
            miller, values = _read_records(stream, path, count, stored, bands)
    waves = _checked(miller, values, path)
    if not (abs(kpoint) < 1e6).all():
        raise InputError("is damaged: its k-point is out of range or not finite", path)
    if not np.allclose(values.conj() @ values.T, np.eye(bands), rtol=0, atol=1e-5):
        raise InputError("is damaged: its bands are not orthonormal", path)
    return kpoint, waves


def read_density(folder: Path) -> PlaneWaves:
    """The Fourier components of the valence density of both spins."""
    path = _existing(folder / "charge-density")
    if path.suffix == ".hdf5":
        return _checked(*_read_hdf5(path, "rhotot_g", 1)[1:], path)
    with _open(path) as stream:
        _, count, spins = struct.unpack("<3i", _record(stream, path, 12, "the header"))
        return _checked(*_read_records(stream, path, count, spins, 1), path)


def _existing(stem: Path) -> Path:
    paths = [Path(f"{stem}{suffix}") for suffix in (".dat", ".hdf5")]
    present = [path for path in paths if path.is_file()]
    if not present:
        raise InputError(
            "there is no such file, nor one in HDF5: pw.x must finish, with disk_io above 'none'", paths[0]
        )
    return max(present, key=lambda path: path.stat().st_mtime)


def _open(path: Path) -> BinaryIO:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from error


def _record(stream: BinaryIO, path: Path, size: int, what: str) -> bytes:
    data = stream.read(size + 8)
    if len(data) < size + 8:
        raise InputError(f"is cut short in {what}", path)
    if not data[:4] == data[-4:] == struct.pack("<i", size):
        raise InputError(f"is damaged, or not from pw.x on a little-endian machine: {what} has the wrong length", path)
    return data[4:-4]


def _read_records(stream: BinaryIO, path: Path, count: int, stored: int, wanted: int) -> tuple[Integer, Complex]:
    expected = stream.tell() + 80 + 12 * count + 8 + stored * (16 * count + 8)
    if count < 1 or stored < 1:
        raise InputError("is damaged: its header gives no plane waves", path)
    if (found := os.fstat(stream.fileno()).st_size) < expected:
        raise InputError(f"is cut short: it has {found} of its {expected} bytes", path)
    _record(stream, path, 72, "the reciprocal lattice")
    miller = np.frombuffer(_record(stream, path, 12 * count, "the Miller indices"), "<i4").reshape(-1, 3)
    rows = [_record(stream, path, 16 * count, f"record {row + 1} of the coefficients") for row in range(wanted)]
    return miller.astype(int), np.frombuffer(b"".join(rows), "<c16").reshape(wanted, count)


def _read_hdf5(path: Path, name: str, wanted: int) -> tuple[Real, Integer, Complex]:
    try:
        import h5py
    except ImportError as error:
        raise InputError("is in HDF5, which needs h5py: install the `hdf5` extra", path) from error
    try:
        with h5py.File(path, "r", locking=False) as file:
            if np.ravel(file.attrs.get("npol", 1))[0] != 1:
                raise InputError("holds spinors, which are not supported", path)
            indices, data = file["MillerIndices"], file[name]
            if max(indices.nbytes, data.nbytes) > _MAX_HDF5_GROWTH * path.stat().st_size:
                raise ValueError("a dataset is far larger than the file")
            rows = data[:wanted] if data.ndim == 2 else data[()][None]
            if len(rows) < wanted:
                raise InputError(f"holds {len(rows)} bands, and {wanted} are needed", path)
            miller = np.array(indices, int).reshape(-1, 3)
            values = np.ascontiguousarray(rows, float).view(complex).reshape(wanted, len(miller))
            return np.array(file.attrs.get("xk", np.zeros(3)), float).reshape(3), miller, values
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, AttributeError, IndexError, RuntimeError) as error:
        raise InputError(f"is cut short, damaged or not from pw.x: {quoted(str(error))}", path) from error


def _checked(miller: Integer, values: Complex, path: Path) -> PlaneWaves:
    if not len(miller) or abs(miller).max() > _MAX_MILLER or not (abs(values.view(float)) < 1e6).all():
        raise InputError("is damaged: it holds numbers that are out of range or not finite", path)
    return PlaneWaves(miller, values)
