"""Data nodes."""

from aiida_kcwedus.data.gauge import GaugeData, SubspaceData
from aiida_kcwedus.data.kernels import CoulombKernelsData
from aiida_kcwedus.data.model import WannierModelData
from aiida_kcwedus.data.response import ResponseData

__all__ = ["CoulombKernelsData", "GaugeData", "ResponseData", "SubspaceData", "WannierModelData"]
