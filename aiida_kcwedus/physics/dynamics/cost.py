"""What a propagation needs of a machine."""

import math

from aiida_kcwedus.physics.dynamics.integrators import find_integrator
from aiida_kcwedus.physics.dynamics.system import System

_INTERPRETER_BYTES = 180e6  # Python, NumPy and Numba


def memory_needed(system: System, integrator: str = "rk4", num_ranks: int = 1) -> float:
    """Bytes of the busiest process, which also holds the copy for a checkpoint. Symmetry can only lower it."""
    method = find_integrator(integrator)
    register = 8 * math.prod(system.mesh) * system.model.num_orbitals**2
    return _INTERPRETER_BYTES + register * (method.num_registers / num_ranks + 1 + len(method.history))
