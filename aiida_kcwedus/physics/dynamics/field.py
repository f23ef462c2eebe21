"""What the propagator needs to know about the light."""

from typing import Protocol

from aiida_kcwedus.physics.arrays import Real


class Field(Protocol):
    """A uniform electric field."""

    def __call__(self, time: float, /) -> Real:
        """The Cartesian field at any time, also a few steps before the start and after the end of a run."""

    @property
    def directions(self) -> Real:
        """Vectors [m, xyz] that span every direction which the field ever takes."""

    @property
    def max_frequency(self) -> float:
        """The highest angular frequency at which the field has noticeable weight."""

    @property
    def peak(self) -> float:
        """An upper bound on the field's magnitude."""
