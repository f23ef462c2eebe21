"""Crystal structures as CIF, POSCAR, extended XYZ or pw.x input, through ASE."""

import io
import re
import warnings
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms

from aiida_kcwedus.errors import InputError
from aiida_kcwedus.formats.text import one_line, plain_characters, read_text
from aiida_kcwedus.physics.wannier.model import spans_space

MAX_BYTES = 2**22
SUFFIXES = (".cif", ".vasp", ".poscar", ".xyz", ".extxyz", ".in", ".pwi")
_NAMES = {"cif": "CIF", "vasp": "POSCAR", "extxyz": "extended XYZ", "espresso-in": "pw.x input"}


def is_structure_file(path: Path) -> bool:
    """By its name, for the files of a folder."""
    return path.suffix.lower() in SUFFIXES or any(word in path.name.upper() for word in ("POSCAR", "CONTCAR"))


def read_structure(path: Path) -> Atoms:
    """The one ordered crystal in a file. The content tells the format."""
    text = plain_characters(read_text(path, MAX_BYTES))
    if not text.strip():
        raise InputError("is empty", path)
    kind = _format_of(text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = [_read_pw_input(text)] if kind == "espresso-in" else _read_with_ase(text, kind)
    except Exception as error:  # the libraries raise whatever their parsing ran into
        reason = one_line(str(error))[:200] or "it is incomplete"
        raise InputError(f"cannot be read as {_NAMES[kind]}: {reason}", path) from error
    if len(found) != 1:
        raise InputError(f"holds {len(found)} structures, not one", path)
    atoms = found[0]
    if not (np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell).all()):
        raise InputError("has a coordinate that is no number", path)
    if not (len(atoms) and atoms.pbc.all() and spans_space(atoms.cell.array)):
        raise InputError("holds no crystal: it needs atoms and a cell that is periodic in three directions", path)
    for site in atoms.info.get("occupancy", {}).values():
        if len(site) > 1 or abs(sum(site.values()) - 1) > 1e-3:
            shares = ", ".join(f"{symbol} {share:g}" for symbol, share in site.items())
            raise InputError(f"has a site with partial occupancies ({shares}): give an ordered supercell", path)
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True)


def _format_of(text: str) -> str:
    if re.search(r"^\s*&system\b", text, re.IGNORECASE | re.MULTILINE):
        return "espresso-in"
    if re.search(r"^\s*_cell[_.]length", text, re.IGNORECASE | re.MULTILINE):
        return "cif"
    first, second = [*text.lstrip().split("\n", 2), ""][:2]
    is_scale = re.match(r"\s*[-+.\d]", second)
    return "extxyz" if first.strip().isdigit() and not is_scale else "vasp"


def _read_with_ase(text: str, kind: str) -> list[Atoms]:
    text = text.rstrip() + "\n" if kind == "vasp" else text.strip() + "\n"  # a POSCAR's title may be empty
    stream = io.BytesIO(text.encode()) if kind == "cif" else io.StringIO(text)
    return list(ase.io.read(stream, index=":", format=kind))


def _read_pw_input(text: str) -> Atoms:
    """ASE knows only `ibrav = 0`."""
    from qe_tools.parsers import PwInputFile

    parsed = PwInputFile(text)
    structure, expected = parsed.structure, parsed.namelists["SYSTEM"].get("nat")
    if len(structure["positions"]) != expected:
        raise ValueError(f"nat is {expected}, and ATOMIC_POSITIONS lists {len(structure['positions'])}")
    symbols = [re.match(r"[A-Za-z]*", name)[0].capitalize() for name in structure["atom_names"]]  # type: ignore[index]
    return Atoms(symbols, structure["positions"], cell=structure["cell"], pbc=True)
