"""A model from whichever of Wannier90's files a user has."""

from pathlib import Path

import numpy as np

from aiida_kcwedus.errors import InputError
from aiida_kcwedus.formats.wannier90.hr import read_hr_and_r
from aiida_kcwedus.formats.wannier90.tb import read_tb_with_degeneracies
from aiida_kcwedus.formats.wannier90.win import read_win
from aiida_kcwedus.formats.wannier90.wsvec import apply_wsvec
from aiida_kcwedus.physics.arrays import Integer, Mesh
from aiida_kcwedus.physics.wannier.consistency import check_centres, check_hamiltonian
from aiida_kcwedus.physics.wannier.images import map_again, mesh_of_degeneracies
from aiida_kcwedus.physics.wannier.model import TightBinding


def read_model(
    *,
    tb: Path | None = None,
    hr: Path | None = None,
    r: Path | None = None,
    wsvec: Path | None = None,
    win: Path | None = None,
    remap: Mesh | bool = False,
) -> TightBinding:
    """The Hermitian part of the model in `tb`, or in `hr` and `r` with the cell of `win`.

    It is used as it stands unless `wsvec` lists its images or `remap` asks for them to be found. `remap` is the
    mesh of the Wannierisation, or true to take that from the degeneracies or from `win`.
    """
    if wsvec and remap:
        raise InputError("give either wsvec or remap: both move the model to its Wigner-Seitz images")
    if tb and not (hr or r):
        source, (model, degeneracies) = tb, read_tb_with_degeneracies(tb)
    elif hr and r and win and not tb:
        source, (model, degeneracies) = hr, read_hr_and_r(hr, r, read_win(win).cell)
    elif hr and not tb:
        lacking = "win, which holds the cell" if r else "r, the _r.dat that Wannier90 writes with write_rmn = true"
        raise InputError(f"a model in this format also needs {lacking}", hr)
    else:
        raise InputError("a model is either tb, or hr with r and win")
    try:
        check_centres(model)
    except InputError as error:
        raise InputError(error.reason, tb or r) from None
    if wsvec:
        model = apply_wsvec(wsvec, model)
    try:
        if remap:
            model = map_again(model, _mesh(model, degeneracies, remap, win))
        check_hamiltonian(model)
    except InputError as error:
        raise (error if error.path else InputError(error.reason, source)) from None
    return model.hermitian()


def _mesh(model: TightBinding, degeneracies: Integer, remap: Mesh | bool, win: Path | None) -> Mesh:
    own = mesh_of_degeneracies(model.vectors, degeneracies)
    if not isinstance(remap, bool):
        if own and not np.array_equal(own, remap):
            raise InputError(f"cannot be mapped for the mesh {list(remap)}: its degeneracies are those of {list(own)}")
        return remap
    if own:
        return own
    if win:
        return read_win(win).mesh
    raise InputError("its degeneracies are those of no mesh, so it may be mapped already: give remap the mesh itself")
