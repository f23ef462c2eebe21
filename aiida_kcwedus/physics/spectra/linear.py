"""Linear response from sampled signals. The transform of f is ∫ f(t) exp(izt) dt, at z = ω + iη."""

import numpy as np
from numpy.polynomial.polynomial import polyval

from aiida_kcwedus.physics.arrays import Complex, Real

FADE = 0.8
"""The last stretch of a record, in units of 1/η, over which the current is faded out."""


def conductivity(spacing: float, field: Real, current: Real, frequency: Complex) -> Complex:
    """σ(z) = J(z)/E(z) for field[time] and current[time, xyz] that start from rest, as [z, xyz].

    An abrupt end would leak from the resonances down to small ω, where ε divides it by z.
    """
    time_left = spacing * np.arange(len(current))[::-1]
    fade = np.sin(np.pi / 2 * np.minimum(time_left * frequency.imag.min() / FADE, 1)) ** 2
    shift = np.exp(1j * frequency * spacing)
    return np.asarray(polyval(shift, current * fade[:, None]) / polyval(shift, np.trim_zeros(field, "b"))).T


def steady_part(values: Real) -> float:
    """The constant under an oscillating signal. Anything with over ten periods in the record adds less than 1e-6."""
    weights = np.hanning(len(values)) ** 3
    return float(weights @ values / weights.sum())


def permittivity(sigma: Complex, frequency: Complex) -> Complex:
    """ε = 1 + 4πχ with χ = iσ/z, which is P(z)/E(z) for P = ∫ J dt."""
    return 1 + 4j * np.pi * sigma / frequency


def conductivity_of(epsilon: Complex, frequency: Complex) -> Complex:
    """The inverse of `permittivity`."""
    return (epsilon - 1) * frequency / (4j * np.pi)


def running_integral(spacing: float, values: Real) -> Real:
    """∫ values dt from the first sample, along the first axis, to fourth order in the spacing."""
    total = spacing * (values.cumsum(axis=0) - (values + values[0]) / 2)
    if len(values) < 3:
        return np.asarray(total)
    slope = np.gradient(values, axis=0, edge_order=2)
    return np.asarray(total - spacing * (slope - slope[0]) / 12)
