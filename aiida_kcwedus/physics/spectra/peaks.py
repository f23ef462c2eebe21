"""Read peaks off a spectrum."""

import numpy as np

from aiida_kcwedus.physics.arrays import Real

_PROMINENCE = 0.05  # of the highest point


def first_peak(energy: Real, im_eps: Real) -> float | None:
    """The lowest maximum that stands clear of the valleys on both sides, or None when there is none.

    It must stand 5 % of the highest point above them, which ripples and faint lines do not.
    """
    margin = _PROMINENCE * im_eps.max(initial=0.0)
    if margin <= 0:
        return None
    valley, top = 0, 0
    for index, value in enumerate(im_eps):
        if value > im_eps[top]:
            top = index
        if im_eps[top] - max(im_eps[valley], value) >= margin:
            return _vertex(energy[top - 1 : top + 2], im_eps[top - 1 : top + 2])
        if value < im_eps[valley]:
            valley = top = index
    return None


def _vertex(x: Real, y: Real) -> float:
    """The top of the parabola through three points."""
    curvature, slope, _ = np.polyfit(x - x[1], y, 2)
    return float(x[1] - slope / (2 * curvature))
