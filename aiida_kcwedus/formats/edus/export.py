"""A model and its kernels as a folder that EDUS runs from."""

import json

import numpy as np

from aiida_kcwedus.errors import InputError
from aiida_kcwedus.formats.kernel import format_kernel
from aiida_kcwedus.formats.wannier90.tb import format_tb
from aiida_kcwedus.physics.arrays import Mesh
from aiida_kcwedus.physics.wannier.model import Kernel, TightBinding

_STARTER = {
    "dt": 0.002,
    "dt_units": "fs",
    "finaltime": 20.0,
    "finaltime_units": "fs",
    "printresolution": 10,
    "solver": "RK",
    "order": 4,
    "lasers": [
        {
            "intensity": 1e6,
            "intensity_units": "wcm2",
            "frequency": 10.0,
            "frequency_units": "electronvolt",
            "polarization": [1, 0, 0],
            "cycles": 1,
            "t0": 0.0,
            "t0_units": "fs",
        }
    ],
}


def edus_files(
    model: TightBinding,
    filled_bands: int,
    bare: Kernel | None = None,
    screened: Kernel | None = None,
    mesh: Mesh | None = None,
) -> dict[str, str]:
    """The text of each file by name: the model, the kernels, and an `input.json` with a weak probe to start from.

    EDUS applies neither degeneracy weights nor Wigner-Seitz images, so both are in the numbers already.
    """
    if screened and not bare:
        raise InputError("EDUS needs the bare kernel beside the screened one")
    kernels = {name: kernel for name, kernel in (("bare", bare), ("screen", screened)) if kernel}
    reach = abs(np.vstack([model.vectors, *(kernel.vectors for kernel in kernels.values())])).max(axis=0)
    grid = [max(12, 2 * int(size) + 2) for size in reach]
    keys = {"tb_file": "model", "filledbands": filled_bands, "grid": mesh or (grid if reach[2] else [*grid[:2], 1])}
    keys |= {"coulomb": bool(bare)}
    if bare:
        keys |= {"method": "hsex" if screened else "rpa", "read_interaction": True}
        keys |= {f"{name}_file": f"{name}coulomb.txt" for name in kernels}
    return {
        # EDUS looks two lines past the last block for another one.
        "model_tb.dat": format_tb(model.hermitian(), "written by kcwedus for EDUS") + "\n\n\n",
        **{f"{name}coulomb.txt": format_kernel(kernel) for name, kernel in kernels.items()},
        "input.json": json.dumps(keys | _STARTER, indent=2) + "\n",
    }
