"""Impose a crystal's space group, and time reversal, on a model and its kernels."""

from aiida_kcwedus.physics.symmetry.impose import Symmetrized, symmetrize

__all__ = ["Symmetrized", "symmetrize"]
