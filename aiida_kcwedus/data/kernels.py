"""The node for the Coulomb kernels."""

from typing import Any, ClassVar

from aiida_kcwedus.data.base import Exported, VersionedData
from aiida_kcwedus.errors import InputError
from aiida_kcwedus.formats.kernel import format_kernel
from aiida_kcwedus.physics.wannier.model import Kernel


class CoulombKernelsData(VersionedData):
    """V(R) and W(R) on their Wigner-Seitz images. Exports to the text that EDUS reads, as `bare` and `screened`."""

    UNITS: ClassVar[dict[str, str]] = {"bare": "hartree", "screened": "hartree"}

    @classmethod
    def from_kernels(cls, bare: Kernel, screened: Kernel) -> "CoulombKernelsData":
        if bare.num_orbitals != screened.num_orbitals:
            raise InputError(f"V has {bare.num_orbitals} orbitals and W has {screened.num_orbitals}")
        arrays = {
            "bare_vectors": bare.vectors,
            "bare": bare.values,
            "screened_vectors": screened.vectors,
            "screened": screened.values,
        }
        return cls._from_arrays(arrays, num_orbitals=bare.num_orbitals)

    @property
    def num_orbitals(self) -> int:
        return int(self.base.attributes.get("num_orbitals"))

    def get_bare(self) -> Kernel:
        arrays = self._read_arrays()
        return Kernel(arrays["bare_vectors"], arrays["bare"])

    def get_screened(self) -> Kernel:
        arrays = self._read_arrays()
        return Kernel(arrays["screened_vectors"], arrays["screened"])

    def get_files(self) -> dict[str, str]:
        """The node as text, by file name."""
        return {
            "barecoulomb.txt": format_kernel(self.get_bare()),
            "screencoulomb.txt": format_kernel(self.get_screened()),
        }

    def _prepare_bare(self, main_file_name: str = "", **_: Any) -> Exported:
        return format_kernel(self.get_bare()).encode(), {}

    def _prepare_screened(self, main_file_name: str = "", **_: Any) -> Exported:
        return format_kernel(self.get_screened()).encode(), {}
