"""Cut Wannier90's input files for a subspace out of those for all bands, so that pw2wannier90.x runs once."""

from pathlib import Path

from aiida_kcwedus.errors import InputError
from aiida_kcwedus.formats.atomic import write_text
from aiida_kcwedus.formats.gauge import read_subspace
from aiida_kcwedus.formats.wannier90.overlaps import format_amn, format_eig, format_mmn, read_amn, read_eig, read_mmn


def cut_subspace(definition: Path, source: str, target: str) -> None:
    subspace, energies = read_subspace(definition), read_eig(Path(f"{source}.eig"))
    if subspace.bands.max() >= energies.shape[1]:
        raise InputError(
            f"it needs {subspace.bands.max() + 1} bands, and {source}.eig has {energies.shape[1]}", definition
        )
    overlaps, projections, energies = subspace.restrict(
        read_mmn(Path(f"{source}.mmn")), read_amn(Path(f"{source}.amn")), energies
    )
    write_text(Path(f"{target}.mmn"), format_mmn(overlaps))
    write_text(Path(f"{target}.amn"), format_amn(projections))
    write_text(Path(f"{target}.eig"), format_eig(energies))
