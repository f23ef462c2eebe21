"""Each integrator as a list of passes over the mesh, one for each evaluation of dρ/dt."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aiida_kcwedus.errors import InputError
from aiida_kcwedus.physics.arrays import Complex, Real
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

    @staticmethod
    def growth(z: Complex) -> Real:
        """By how much a step multiplies the fastest growing solution of dy/dt = λy, with z = λ × step."""
        return np.asarray(abs(1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24))

    @staticmethod
    def defect(z: Complex) -> Real:
        """The relative error of one step in that equation, to leading order."""
        return np.asarray(abs(z) ** 5 / 120)

    def __init__(self, system: System, step: float) -> None:
        self.system, self.step = system, step
        self._stages = self._classical(self.slope(DENSITY))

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

    def _classical(self, first: Program) -> list[Stage]:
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
    def growth(z: Complex) -> Real:
        companion = np.tile(np.eye(5, k=-1, dtype=complex), (len(z), 1, 1))
        companion[:, 0] = np.outer(z, _ADAMS_BASHFORTH) + np.eye(5)[0]
        return np.asarray(abs(np.linalg.eigvals(companion)).max(axis=1))

    @staticmethod
    def defect(z: Complex) -> Real:
        return np.asarray(abs(z) ** 6 * 95 / 288)

    def __init__(self, system: System, step: float) -> None:
        super().__init__(system, step)
        ring, (newest, *older) = self.history, (step * weight for weight in _ADAMS_BASHFORTH)
        self._starts = [self._classical(self.slope(DENSITY).combine(slot, {SLOPE: 1})) for slot in ring]
        self._turns = []
        for turn, oldest in enumerate(ring):
            past = {ring[(turn - age) % len(ring)]: weight for age, weight in enumerate(older, 1)}
            program = self.slope(DENSITY).combine(DENSITY, {DENSITY: 1, SLOPE: newest, **past})
            self._turns.append([Stage(0, program.combine(oldest, {SLOPE: 1}), DENSITY)])

    def stages(self, steps_done: int) -> Sequence[Stage]:
        return (self._starts if steps_done < len(self.history) else self._turns)[steps_done % len(self.history)]


INTEGRATORS: dict[str, type[RungeKutta]] = {"rk4": RungeKutta, "ab5": AdamsBashforth}


def find_integrator(name: str) -> type[RungeKutta]:
    if name not in INTEGRATORS:
        raise InputError(f"there is no integrator {name!r}: choose one of {', '.join(INTEGRATORS)}")
    return INTEGRATORS[name]
