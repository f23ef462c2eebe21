"""Data nodes."""

from aiida_kcwedus.data.gauge import GaugeData, HamiltonianData, OverlapsData, SubspaceData
from aiida_kcwedus.data.kernels import CoulombKernelsData
from aiida_kcwedus.data.model import WannierModelData
from aiida_kcwedus.data.response import ResponseData

__all__ = [
    "CoulombKernelsData",
    "GaugeData",
    "HamiltonianData",
    "OverlapsData",
    "ResponseData",
    "SubspaceData",
    "WannierModelData",
]
