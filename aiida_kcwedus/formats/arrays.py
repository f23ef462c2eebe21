"""Named arrays and JSON metadata in one .npz file, with a kind and a version. Nothing in it is pickled."""

import json
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aiida_kcwedus.errors import InputError
from aiida_kcwedus.formats.atomic import replacing
from aiida_kcwedus.formats.text import quoted

_HEADER = "kcwedus.json"


def write_arrays(
    path: Path, kind: str, version: int, arrays: Mapping[str, ArrayLike], metadata: Mapping[str, Any]
) -> None:
    """Write atomically. Equal content gives equal bytes, since the members carry no date."""
    header = json.dumps({"kind": kind, "version": version, "metadata": dict(metadata)})
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), header)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), version=(1, 0), allow_pickle=False)


def read_arrays(path: Path, kind: str, version: int) -> tuple[dict[str, NDArray[Any]], dict[str, Any]]:
    """The arrays and the metadata of a file of this kind and version."""
    if not path.is_file():
        raise InputError("cannot be read: there is no such file", path)
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            # With nothing compressed or overlapping, a file needs no more memory than its size.
            if any(m.compress_type for m in members) or sum(m.file_size for m in members) > path.stat().st_size:
                raise ValueError("it is compressed")
            metadata = _metadata(json.loads(archive.read(_HEADER)), path, kind, version)
            arrays = {m.filename[:-4]: _read_member(archive, m) for m in members if m.filename != _HEADER}
    except InputError:
        raise
    except Exception as error:  # zipfile, json and NumPy's header parser raise a dozen types between them
        raise InputError(f"is damaged or is no {kind} file: {quoted(str(error))}", path) from error
    return arrays, metadata


def _metadata(header: dict[str, Any], path: Path, kind: str, version: int) -> dict[str, Any]:
    if header["kind"] != kind:
        raise InputError(f"is a file of kind {quoted(str(header['kind']))}, not {kind!r}", path)
    if header["version"] != version:
        found = quoted(str(header["version"]))
        raise InputError(f"has format version {found}, and this release reads {kind} files of version {version}", path)
    return dict(header["metadata"])


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    with archive.open(member) as stream:
        np.lib.format.read_magic(stream)
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        if dtype.hasobject or math.prod(shape) * dtype.itemsize != member.file_size - stream.tell():
            raise ValueError(f"{member.filename} is no plain array")
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)
