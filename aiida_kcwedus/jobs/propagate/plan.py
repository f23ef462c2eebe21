"""The propagations that a job needs: their fields, their lengths and their common steps."""

import math
from dataclasses import dataclass

import numpy as np

from aiida_kcwedus.errors import InputError
from aiida_kcwedus.jobs.propagate.fields import build_pulses
from aiida_kcwedus.jobs.propagate.schema import Absorption, Settings
from aiida_kcwedus.physics.arrays import Complex
from aiida_kcwedus.physics.dynamics.pulses import Delayed, GaussianPulse, Pulse, PulseTrain
from aiida_kcwedus.physics.dynamics.system import System
from aiida_kcwedus.physics.spectra.linear import FADE
from aiida_kcwedus.physics.units import ATOMIC_TIME_PER_FS, EV_PER_HARTREE

PROBE_AREA = 1e-6
"""∫ E dt of a probe. Second-order response and rounding are then both some 1e-5 of the linear one."""

MOST_STEPS = 10**9
_SLACK = 1e-9  # lets 3.0 / 0.02 count as 150
_SAMPLES_PER_PERIOD = 4  # at the end of the spectrum. What folds back from above has 1e-7 of the probe's weight


@dataclass(frozen=True)
class Clock:
    """How time is cut up."""

    step: float
    steps_per_sample: int
    integrator: str

    @property
    def spacing(self) -> float:
        return self.step * self.steps_per_sample


@dataclass(frozen=True)
class Leg:
    """One propagation from the ground state, sampled at 0, 1, … `intervals` times the clock's spacing."""

    name: str
    field: PulseTrain
    intervals: int
    probe: GaussianPulse | None = None


@dataclass(frozen=True)
class Plan:
    """The first leg gives the tables in time. Its first `lead` samples come before the job's t = 0."""

    clock: Clock
    legs: list[Leg]
    lead: int = 0

    @property
    def steps(self) -> int:
        return self.clock.steps_per_sample * sum(leg.intervals for leg in self.legs)


def frequencies(absorption: Absorption) -> Complex:
    """The rows of the spectrum, as ω + iη."""
    spacing = absorption.spacing_ev or absorption.broadening_ev / 10
    energies = spacing * np.arange(int(absorption.max_ev / spacing + _SLACK) + 1)
    return (energies + 1j * absorption.broadening_ev) / EV_PER_HARTREE


def make_plan(job: Settings, system: System, warnings: list[str], resumed: Clock | None = None) -> Plan:
    pulses = build_pulses(job.pulses, warnings)
    if job.absorption:
        plan = _probing(job, job.absorption, system, pulses, warnings, resumed)
    else:
        plan = _driving(job, system, PulseTrain(pulses), warnings, resumed)
    if plan.steps > MOST_STEPS:
        raise InputError(f"the job would take {plan.steps:.3g} steps, and the limit is {MOST_STEPS:.0e}")
    return plan


def _driving(job: Settings, system: System, field: PulseTrain, warnings: list[str], resumed: Clock | None) -> Plan:
    end = job.time.end_fs * ATOMIC_TIME_PER_FS if job.time.end_fs else field.end
    integrator, step, width = _longest_step(job, system, field, end, None, warnings)
    resolving = math.pi / max(1.2 * width, 4 * field.max_frequency)
    if resumed:
        clock = resumed
    elif job.time.sample_fs:
        clock = _dividing(job.time.sample_fs * ATOMIC_TIME_PER_FS, step, integrator)
    elif job.time.step_fs:
        clock = Clock(step, max(1, int(min(resolving, end) / step)), integrator)
    else:
        clock = _dividing(end / math.ceil(end / resolving), step, integrator)
    intervals = int(end / clock.spacing + _SLACK)
    if not intervals:
        raise InputError(f"time: the run ends after {end / ATOMIC_TIME_PER_FS:g} fs, before its first sample")
    warnings += [
        f"pulses[{number}] starts after the end of the run"
        for number, pulse in enumerate(field.pulses, 1)
        if pulse.start >= end
    ]
    return Plan(clock, [Leg("propagation", field, intervals)])


def _probing(
    job: Settings,
    absorption: Absorption,
    system: System,
    pumps: list[Pulse],
    warnings: list[str],
    resumed: Clock | None,
) -> Plan:
    highest = frequencies(absorption)[-1]
    ringing = (math.log(1 / absorption.tolerance) + FADE) / highest.imag

    def kick(start: float, area: float = PROBE_AREA) -> GaussianPulse:
        return GaussianPulse.kick(area, 2 / abs(highest), absorption.polarization, start)

    alone = kick(0.0)
    centres = [time * ATOMIC_TIME_PER_FS for time in absorption.probe_at_fs]
    field = PulseTrain([*pumps, alone])
    duration = max(centres, default=0.0) + alone.end + ringing
    integrator, step, width = _longest_step(job, system, field, duration, absorption, warnings)
    spacing = 2 * math.pi / (_SAMPLES_PER_PERIOD * abs(highest))
    if pumps:  # a pump can drive any transition, whatever the probe's spectrum is
        spacing = min(spacing, math.pi / max(1.2 * width, 4 * field.max_frequency))
    if resumed:
        clock = resumed
    elif job.time.step_fs and step <= spacing:
        clock = Clock(step, int(spacing / step), integrator)
    else:
        clock = _dividing(spacing, step, integrator)

    def leg(name: str, others: list[Pulse], probe: GaussianPulse) -> Leg:
        return Leg(name, PulseTrain([*others, probe]), math.ceil((probe.end + ringing) / clock.spacing), probe)

    if not pumps:
        return Plan(clock, [leg("probe", [], alone)])
    lead = max(0, math.ceil((alone.centre - min(centres)) / clock.spacing))
    delayed: list[Pulse] = [Delayed(pump, lead * clock.spacing) for pump in pumps]
    starts = [lead * clock.spacing + centre - alone.centre for centre in centres]
    # The pump alone keeps a probe of no area, so that it has the same symmetry as the legs it is taken from.
    pumped = [leg("pump", delayed, kick(max(starts), 0.0)), leg("probe", [], alone)]
    pumped += [leg(f"pump and probe {number}", delayed, kick(start)) for number, start in enumerate(starts, 1)]
    return Plan(clock, pumped, lead)


def _dividing(spacing: float, longest_step: float, integrator: str) -> Clock:
    steps = max(1, math.ceil(spacing / longest_step - _SLACK))
    return Clock(spacing / steps, steps, integrator)


def _longest_step(
    job: Settings,
    system: System,
    field: PulseTrain,
    duration: float,
    absorption: Absorption | None,
    warnings: list[str],
) -> tuple[str, float, float]:
    """The integrator, its longest step, and the width of the model's spectrum."""
    width = float(np.ptp(system.model.bands(np.zeros((1, 3)))))
    step = job.time.step_fs * ATOMIC_TIME_PER_FS if job.time.step_fs else 0.5 / width
    return job.time.integrator or "rk4", step, width
