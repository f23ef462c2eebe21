"""Models for the tests of jobs: the examples' toys, and a crystal of two-level atoms that has exact answers."""

from pathlib import Path

import numpy as np

from aiida_kcwedus.formats.kernel import format_kernel
from aiida_kcwedus.formats.wannier90.tb import format_tb
from aiida_kcwedus.physics.units import EV_PER_HARTREE
from aiida_kcwedus.physics.wannier.model import Kernel, TightBinding

EXAMPLES = Path(__file__).resolve().parents[3] / "examples" / "propagate"
SALT = {
    "tb": str(EXAMPLES / "models/salt_tb.dat"),
    "filled_bands": 3,
    "bare": str(EXAMPLES / "models/salt_bare.txt"),
    "screened": str(EXAMPLES / "models/salt_screened.txt"),
}
SHEET = {"tb": str(EXAMPLES / "models/sheet_tb.dat"), "filled_bands": 1}
PULSE = {"intensity_wcm2": 1e12, "energy_ev": 7.0, "duration_fs": 2.0, "polarization": [1, 2, 3]}

SIDE, LEVEL_EV, DIPOLE, APART = 8.0, 6.0, 0.9, 3.0
AXIS = np.array([1.0, 2.0, 2.0]) / 3
HOME = np.zeros((1, 3), int)


def two_level_atoms(folder, attraction_ev=0.0, axis=(1.0, 0.0, 0.0), apart=0.0):
    """The `model` section. Electron and hole attract each other, and may sit `apart` along z."""
    position = np.multiply.outer(DIPOLE * np.array(axis), [[0, 1], [1, 0]]) + 0j
    position[2, 1, 1] += apart
    hamiltonian = np.diag([0, LEVEL_EV / EV_PER_HARTREE]) + 0j
    model = TightBinding(SIDE * np.eye(3), HOME, hamiltonian[None], position[None])
    pull = attraction_ev / EV_PER_HARTREE
    texts = {
        "tb": format_tb(model, "two-level atoms"),
        "bare": format_kernel(Kernel(HOME, np.ones((1, 2, 2)))),
        "screened": format_kernel(Kernel(HOME, np.array([[[0.5, pull], [pull, 0.5]]]))),
    }
    for key, text in texts.items():
        (folder / f"atoms.{key}").write_text(text)
    return {"filled_bands": 1} | {key: str(folder / f"atoms.{key}") for key in texts}


def lorentz(energy_ev, width_ev, level_ev=LEVEL_EV):
    """ε − 1 of those atoms along their dipole, for both spins."""
    level, z = level_ev / EV_PER_HARTREE, (energy_ev + 1j * width_ev) / EV_PER_HARTREE
    return 16 * np.pi * DIPOLE**2 * level / (SIDE**3 * (level**2 - z**2))


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
