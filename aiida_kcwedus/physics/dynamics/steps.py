"""How long a time step may be, from what an integrator does to each of the model's transitions."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aiida_kcwedus.physics.arrays import Real, dagger, mesh_points
from aiida_kcwedus.physics.dynamics.field import Field
from aiida_kcwedus.physics.dynamics.integrators import find_integrator
from aiida_kcwedus.physics.dynamics.system import System
from aiida_kcwedus.physics.units import EV_PER_HARTREE

_CANDIDATES = ("rk4",)
_MOST_GROWTH = 10.0  # of any mode over a whole run
_MARGIN = 0.85  # of the stable step, for the k-points that are not sampled and for the self-energy
_HARMONIC_REACH = 20 / EV_PER_HARTREE  # above the gap: the transitions that a strong field makes radiate
_FAINTEST = 2e-3  # the least weight of those, so that a line is right within 5 % when the current is within 1e-4
_LADDER = 1.02  # between the steps that are tried


@dataclass(frozen=True)
class _Transitions:
    """Between the bands at a sample of k-points."""

    width: float  # the highest frequency between any two bands
    frequencies: Real  # [transition], from a filled to an empty band
    dipoles: Real  # [transition], in magnitude


def spectral_width(system: System, field: Field) -> float:
    """The highest frequency at which the density matrix can oscillate."""
    return _sample(system, field).width


def largest_stable_step(system: System, field: Field, duration: float, integrator: str = "rk4") -> float:
    """The step beyond which some mode grows more than tenfold during the run."""
    return _stable_step(system, _sample(system, field), duration, integrator)


def step_error(
    system: System,
    field: Field,
    duration: float,
    integrator: str,
    step: float,
    *,
    highest: float | None = None,
    broadening: float = 0.0,
) -> float:
    """An estimate of the relative error that a stable step leaves in the current. See `choose_step`."""
    return _estimator(system, field, _sample(system, field), duration, integrator, highest, broadening)(step)


def choose_step(
    system: System,
    field: Field,
    duration: float,
    integrator: str | None = None,
    *,
    tolerance: float = 1e-4,
    highest: float | None = None,
    broadening: float = 0.0,
) -> tuple[str, float]:
    """The integrator, the cheapest unless one is named, and its longest step that keeps the current within tolerance.

    For a linear spectrum, `highest` is its upper end and `broadening` its η.
    """
    transitions = _sample(system, field)

    def longest(name: str) -> float:
        error = _estimator(system, field, transitions, duration, name, highest, broadening)
        step = _MARGIN * _stable_step(system, transitions, duration, name)
        while error(step) > tolerance:
            step /= _LADDER
        return step

    steps = {name: longest(name) for name in ([integrator] if integrator else _CANDIDATES)}
    best = max(steps, key=lambda name: steps[name] / find_integrator(name).cost)
    return best, steps[best]


def _sample(system: System, field: Field) -> _Transitions:
    model, filled = system.model, system.filled_bands
    first, second, third = (min(count, 4) for count in system.mesh)
    phases = np.exp(2j * np.pi * mesh_points((first, second, third)) @ model.vectors.T)
    energies, states = np.linalg.eigh(np.tensordot(phases, model.hamiltonian, 1))
    frequencies = np.maximum(energies[:, filled:, None] - energies[:, None, :filled], 1e-6)
    squares, spread = np.zeros_like(frequencies), 0.0
    directions = np.reshape(field.directions, (-1, 3))
    for direction in np.linalg.svd(directions)[2][: np.linalg.matrix_rank(directions)] if directions.any() else ():
        position = np.tensordot(phases, np.tensordot(direction, model.position, (0, 1)), 1)
        gradient = np.tensordot(1j * phases * (model.vectors @ model.cell @ direction), model.hamiltonian, 1)
        empty, occupied = dagger(states[..., filled:]), states[..., :filled]
        squares += abs(empty @ position @ occupied - 1j * (empty @ gradient @ occupied) / frequencies) ** 2
        spread = math.hypot(spread, np.ptp(np.linalg.eigvalsh(position), axis=1).max())
    width = float(np.ptp(energies, axis=1).max() + field.peak * spread)
    return _Transitions(max(width, 1e-6), frequencies.ravel(), np.sqrt(squares).ravel())


def _stable_step(system: System, transitions: _Transitions, duration: float, integrator: str) -> float:
    method, relaxation = find_integrator(integrator), system.relaxation
    rates = [0.0] if relaxation is None else [0.0, relaxation.population_rate, relaxation.coherence_rate]
    modes = np.subtract.outer(1j * np.linspace(0, transitions.width, 33), rates).ravel()

    def is_stable(step: float) -> bool:
        return bool(np.log(method.growth(modes * step).max()) * max(duration / step, 100) < math.log(_MOST_GROWTH))

    low, high = 0.0, 4 / abs(modes).max()
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (middle, high) if is_stable(middle) else (low, middle)
    return float(low or high)


def _estimator(
    system: System,
    field: Field,
    transitions: _Transitions,
    duration: float,
    integrator: str,
    highest: float | None,
    broadening: float,
) -> Callable[[float], float]:
    """Each transition rings on with a slightly wrong frequency, for as long as the run or its coherence lasts."""
    method, frequencies = find_integrator(integrator), transitions.frequencies
    damping = broadening + (system.relaxation.coherence_rate if system.relaxation else 0.0)
    memory = duration / max(1.0, duration * damping)
    resonant = max(field.max_frequency if highest is None else highest, 1e-6)
    # Each further photon that a transition needs makes it weaker by the Rabi frequency over the photon's.
    photon = min(0.5, field.peak * transitions.dipoles.max() / resonant)
    excited = photon ** (np.ceil(frequencies / resonant) - 1)
    reach = frequencies < max(frequencies.min() + (_HARMONIC_REACH if highest is None else 1e-9), resonant)
    excited = np.maximum(excited, _FAINTEST * reach)
    strengths = (frequencies * transitions.dipoles) ** 2 + 1e-30
    weights = excited**2 * strengths / strengths[reach].sum()

    def error(step: float) -> float:
        drift = np.minimum(method.defect(1j * frequencies * step) * memory / step, 2)
        driven = method.defect(np.array([1j * resonant * step]))[0] / (resonant * step)
        return math.sqrt(weights @ drift**2 + driven**2)

    return error
