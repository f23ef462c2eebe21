"""Each integrator as a list of passes over the mesh, one for each evaluation of dρ/dt."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aiida_kcwedus.errors import InputError
from aiida_kcwedus.physics.arrays import Complex
from aiida_kcwedus.physics.dynamics.frame import atomic_frame, orbital_frame
from aiida_kcwedus.physics.dynamics.program import (
    DENSITY,
    FIRST_WORK,
    OPERATOR,
    OTHER_TEMPORARY,
    PROJECTOR,
    SLOPE,
    TEMPORARY,
    Program,
)
from aiida_kcwedus.physics.dynamics.system import System

_A, _B = FIRST_WORK, FIRST_WORK + 1
_ADAMS_BASHFORTH = (1901 / 720, -2774 / 720, 2616 / 720, -1274 / 720, 251 / 720)


@dataclass(frozen=True)
class Stage:
    """A pass at the start (0), the middle (1) or the end (2) of the step. It leaves the next ρ in `result`."""

    node: int
    program: Program
    result: int


class RungeKutta:
    """The classical fourth-order method, in three registers."""

    num_registers = 4  # with the projector
    history: Sequence[int] = ()  # the registers that must outlive a step, besides the density
    cost = 4.0  # of a step, in passes of this method
    find_frame = staticmethod(orbital_frame)

    @staticmethod
    def amplification(z: Complex, exact: Complex) -> Complex:
        """What a step multiplies y by in dy/dt = λy, with z = λ × step. `exact` is the frame's share of z."""
        return _scalar_step(z, exact, 1, (0, 0, 0))

    @staticmethod
    def response(z: Complex, exact: Complex, w: complex) -> Complex:
        """The amplitude of the steady y when exp(wt/step)/step is added to dy/dt. The true one is 1/(w - z)."""
        forced = _scalar_step(z, exact, 0, (1, np.exp(w / 2), np.exp(w)))
        return np.asarray(forced / (np.exp(w) - _scalar_step(z, exact, 1, (0, 0, 0))))

    def __init__(self, system: System, step: float) -> None:
        self.system, self.step, self.frame = system, step, self.find_frame(system.model)
        self._stages = self._single_step(self.slope(DENSITY))

    def stages(self, steps_done: int) -> Sequence[Stage]:
        return self._stages

    def slope(self, source: int) -> Program:
        """A program that starts by leaving dρ/dt in SLOPE."""
        program = Program().commute(SLOPE, OPERATOR, source)
        if (relaxation := self.system.relaxation) is not None:
            decay, dephasing = relaxation.population_rate, relaxation.coherence_rate
            # Commuting twice with the projector leaves minus the blocks between filled and empty bands.
            program.commute(TEMPORARY, PROJECTOR, source).commute(OTHER_TEMPORARY, PROJECTOR, TEMPORARY)
            program.combine(SLOPE, {SLOPE: 1, OTHER_TEMPORARY: dephasing - decay, source: -decay, PROJECTOR: decay})
        return program

    def _single_step(self, first: Program) -> list[Stage]:
        h = self.step
        third = self.slope(_B).combine(_A, {_A: 1 - 2 / 3, _B: 2 / 3, SLOPE: h / 3})
        return [
            Stage(0, first.combine(_A, {DENSITY: 1, SLOPE: h / 2}), _A),
            Stage(1, self.slope(_A).combine(_B, {DENSITY: 1, SLOPE: h / 2}), _B),
            Stage(1, third.combine(_B, {DENSITY: 1, SLOPE: h}), _B),
            Stage(2, self.slope(_B).combine(DENSITY, {_A: 1, SLOPE: h / 6}), DENSITY),
        ]


class AdamsBashforth(RungeKutta):
    """The fifth-order method: one pass a step, from a ring of the last four slopes, which Runge-Kutta fills."""

    num_registers = 8
    history = range(_B + 1, _B + 5)
    cost = 1.5

    @staticmethod
    def amplification(z: Complex, exact: Complex) -> Complex:
        """The root that follows exp(z), unless another one grows."""
        companion = np.tile(np.eye(5, k=-1, dtype=complex), (len(z), 1, 1))
        companion[:, 0] = np.outer(z, _ADAMS_BASHFORTH) + np.eye(5)[0]
        roots = np.linalg.eigvals(companion)
        merit = np.where(abs(roots) > 1, abs(roots), -abs(roots - np.exp(z)[:, None]))
        return np.asarray(roots[np.arange(len(z)), merit.argmax(axis=1)])

    @staticmethod
    def response(z: Complex, exact: Complex, w: complex) -> Complex:
        mean = np.exp(-w * np.arange(5)) @ _ADAMS_BASHFORTH
        return np.asarray(mean / (np.expm1(w) - mean * z))

    def __init__(self, system: System, step: float) -> None:
        super().__init__(system, step)
        ring, (newest, *older) = self.history, (step * weight for weight in _ADAMS_BASHFORTH)
        self._starts = [self._single_step(self.slope(DENSITY).combine(slot, {SLOPE: 1})) for slot in ring]
        self._turns = []
        for turn, oldest in enumerate(ring):
            past = {ring[(turn - age) % len(ring)]: weight for age, weight in enumerate(older, 1)}
            program = self.slope(DENSITY).combine(DENSITY, {DENSITY: 1, SLOPE: newest, **past})
            self._turns.append([Stage(0, program.combine(oldest, {SLOPE: 1}), DENSITY)])

    def stages(self, steps_done: int) -> Sequence[Stage]:
        return (self._starts if steps_done < len(self.history) else self._turns)[steps_done % len(self.history)]


class Exponential(RungeKutta):
    """Krogstad's fourth-order exponential Runge-Kutta method, exact for the levels of the isolated atoms.

    It leaves a stationary state as it is, which an interaction picture would not, and it damps what it cannot
    resolve, where the simpler method of Cox and Matthews lets it grow.
    """

    cost = 4.6
    find_frame = staticmethod(atomic_frame)

    def _single_step(self, first: Program) -> list[Stage]:
        h, levels = self.step, self.frame.levels
        z = np.asarray(-1j * h * (levels[:, None] - levels), complex)
        (half, half_1, half_2, _), (whole, phi_1, phi_2, phi_3) = _phi(z / 2), _phi(z)
        middle = h * (2 * phi_2 - 4 * phi_3)
        # _A holds the argument of the next slope. _B holds the first slope, and then the known part of the last
        # argument, while the density gathers the result.
        first.combine(_B, {SLOPE: 1}).combine(_A, {DENSITY: half, SLOPE: h / 2 * half_1})
        second = self.slope(_A).combine(TEMPORARY, {SLOPE: 1, _B: -1}).combine(_A, {_A: 1, TEMPORARY: h * half_2})
        second.combine(DENSITY, {DENSITY: whole, _B: h * (phi_1 - 3 * phi_2 + 4 * phi_3)})
        second.combine(_B, {_B: h * (phi_2 - 4 * phi_3), DENSITY: 1}).combine(DENSITY, {DENSITY: 1, SLOPE: middle})
        third = self.slope(_A).combine(_A, {_B: 1, SLOPE: 2 * h * phi_2}).combine(DENSITY, {DENSITY: 1, SLOPE: middle})
        fourth = self.slope(_A).combine(DENSITY, {DENSITY: 1, SLOPE: h * (4 * phi_3 - phi_2)})
        return [Stage(0, first, _A), Stage(1, second, _A), Stage(1, third, _A), Stage(2, fourth, DENSITY)]


def _scalar_step(z: Complex, exact: Complex, y: complex, forcing: tuple[complex, complex, complex]) -> Complex:
    """Krogstad's step for one number. With no exact part it is the classical one."""
    (half, half_1, half_2, _), (whole, phi_1, phi_2, phi_3), rest = _phi(exact / 2), _phi(exact), z - exact
    first = rest * y + forcing[0]
    halfway = half * y + half_1 / 2 * first
    second = rest * halfway + forcing[1]
    third = rest * (halfway + half_2 * (second - first)) + forcing[1]
    fourth = rest * (whole * y + phi_1 * first + 2 * phi_2 * (third - first)) + forcing[2]
    ends = (phi_1 - 3 * phi_2 + 4 * phi_3) * first + (4 * phi_3 - phi_2) * fourth
    return np.asarray(whole * y + ends + (2 * phi_2 - 4 * phi_3) * (second + third))


def _phi(z: Complex) -> list[Complex]:
    """φ_j(z) = Σ_n zⁿ/(n + j)! for j from 0 to 3: by the series near zero, where the recurrence would cancel."""
    small = abs(z) < 1
    near, far = np.where(small, z, 0), np.where(small, 1, z)
    series = np.polyval([1 / math.factorial(n) for n in range(20, 2, -1)], near)
    upward, downward = [np.exp(far)], [series]
    for j in range(3):
        upward.append((upward[-1] - 1 / math.factorial(j)) / far)
        downward.insert(0, downward[0] * near + 1 / math.factorial(2 - j))
    return [np.where(small, down, up) for down, up in zip(downward, upward, strict=True)]


INTEGRATORS: dict[str, type[RungeKutta]] = {"rk4": RungeKutta, "ab5": AdamsBashforth, "exponential": Exponential}


def find_integrator(name: str) -> type[RungeKutta]:
    if name not in INTEGRATORS:
        raise InputError(f"there is no integrator {name!r}: choose one of {', '.join(INTEGRATORS)}")
    return INTEGRATORS[name]
