"""What a job would cost, from a few of its steps."""

import time
from dataclasses import dataclass
from itertools import pairwise

from threadpoolctl import threadpool_limits

from aiida_kcwedus.jobs.propagate import bethe_salpeter, memory
from aiida_kcwedus.jobs.propagate.plan import Plan, make_plan
from aiida_kcwedus.jobs.propagate.recording import band_stride, observe, start_propagator
from aiida_kcwedus.jobs.propagate.schema import PropagateJob
from aiida_kcwedus.jobs.propagate.system import build_system, read_parts
from aiida_kcwedus.jobs.runtime import Runtime
from aiida_kcwedus.physics.dynamics.system import System
from aiida_kcwedus.physics.spectra.gaps import gaps
from aiida_kcwedus.physics.units import ATOMIC_TIME_PER_FS

_TIMED_STEPS = 5


@dataclass(frozen=True)
class Estimate:
    work: str
    seconds: float
    memory_bytes: float
    warnings: list[str]


def estimate(job: PropagateJob, runtime: Runtime) -> Estimate:
    """Refuses what a run would refuse, and writes nothing."""
    parts = read_parts(job)
    warnings: list[str] = []
    needed = memory.require_room_for_mesh(job, parts[0], runtime)
    with threadpool_limits(runtime.threads, "blas"):
        system = build_system(job, parts, {}, warnings)
        gaps(system.model, system.filled_bands, system.mesh, runtime.ranks)
        if job.absorption and job.absorption.method == "lanczos":
            iterations, seconds = bethe_salpeter.cost(job.absorption, system, runtime)
            return Estimate(f"up to {iterations} Lanczos iterations", seconds, needed, warnings)
        plan = make_plan(job, system, warnings)
        needed = memory.require_room_for_plan(job, system, plan, runtime)
        work = f"{plan.steps} steps of {plan.clock.step / ATOMIC_TIME_PER_FS:.3g} fs with {plan.clock.integrator}"
        return Estimate(work, _seconds(job, system, plan, runtime), needed, warnings)


def _seconds(job: PropagateJob, system: System, plan: Plan, runtime: Runtime) -> float:
    leg = plan.legs[0]
    propagator = start_propagator(job, system, plan.clock, leg, runtime)
    for _ in range(2):  # the first round compiles
        marks = [time.monotonic()]
        propagator.advance(_TIMED_STEPS)
        marks.append(time.monotonic())
        for bands in (False, True):
            observe(job, propagator, bands)
            marks.append(time.monotonic())
    steps, plain, in_bands = (later - earlier for earlier, later in pairwise(marks))
    sample = plain + max(in_bands - plain, 0.0) / band_stride(job, leg)
    return plan.steps * (steps / _TIMED_STEPS + sample / plan.clock.steps_per_sample)
