"""The tables of EDUS's `Output` folder: atomic units, no headers, one row per time."""

import io

import numpy as np

from aiida_kcwedus.physics.arrays import Real

FILE_NAMES = ("Time.txt", "Laser.txt", "Laser_A.txt", "Velocity.txt", "Population.txt")


def format_output(
    time: Real, field: Real, vector_potential: Real, current: Real, populations: Real, filled_bands: int
) -> dict[str, str]:
    """The text of each file by name. `current` leaves out the self-energy, and is per area for a sheet."""
    velocity = np.zeros((len(time), 6))  # the real and imaginary part of each component
    velocity[:, ::2] = -current / 2  # per spin, and without the electron's charge
    holes, electrons = 1 - populations[:, :filled_bands], populations[:, filled_bands:]
    tables = (time, field, vector_potential, velocity, np.hstack([holes, electrons]))
    return {name: _rows(table) for name, table in zip(FILE_NAMES, tables, strict=True)}


def _rows(table: Real) -> str:
    text = io.StringIO()
    np.savetxt(text, table, fmt="%22.14e")
    return text.getvalue()
