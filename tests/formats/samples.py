"""One small sample of every text format, with the call that reads it."""

from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np

from aiida_kcwedus.formats.kernel import read_kernel_for
from aiida_kcwedus.formats.table import read_table
from aiida_kcwedus.formats.wannier90.centres import read_centres
from aiida_kcwedus.formats.wannier90.model import read_model
from aiida_kcwedus.formats.wannier90.overlaps import read_amn, read_eig, read_mmn
from aiida_kcwedus.formats.wannier90.projections import read_orbitals
from aiida_kcwedus.formats.wannier90.umat import read_umat
from aiida_kcwedus.formats.wannier90.wout import read_wout
from aiida_kcwedus.formats.yaml_file import read_yaml

W90 = Path(__file__).parent / "recorded" / "wannier90"
EXAMPLES = Path(__file__).parents[2] / "examples" / "propagate"

_HR, _R, _WIN = (W90 / f"conduction{suffix}" for suffix in ("_hr.dat", "_r.dat", ".win"))


def _read_screened(path):
    return read_kernel_for(path, read_model(tb=EXAMPLES / "models" / "salt_tb.dat"), shared=False)


SAMPLES = {
    "tb": (W90 / "conduction_tb.dat", lambda path: read_model(tb=path, remap=True)),
    "hr": (_HR, lambda path: read_model(hr=path, r=_R, win=_WIN)),
    "r": (_R, lambda path: read_model(hr=_HR, r=path, win=_WIN)),
    "wsvec": (W90 / "conduction_wsvec.dat", lambda path: read_model(hr=_HR, r=_R, win=_WIN, wsvec=path)),
    "win": (W90 / "spellings.win", read_orbitals),
    "umat": (W90 / "conduction_u_dis.mat", read_umat),
    "mmn": (W90 / "valence.mmn", read_mmn),
    "amn": (W90 / "valence.amn", read_amn),
    "eig": (W90 / "conduction.eig", read_eig),
    "centres": (W90 / "valence_centres.xyz", lambda path: read_centres(path, 4)),
    "wout": (W90 / "conduction.wout", read_wout),
    "kernel": (EXAMPLES / "models" / "salt_screened.txt", _read_screened),
    "table": (EXAMPLES / "chirp.dat", read_table),
    "yaml": (EXAMPLES / "shaped_pulses.yaml", lambda path: read_yaml(path)[0]),
}


def plain(value):
    """A reader's result as nested lists and dictionaries, which can be compared and printed."""
    if is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else value
