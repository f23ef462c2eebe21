"""The node for a Wannier model."""

from typing import Any, ClassVar

from aiida_kcwedus.data.base import Exported, VersionedData
from aiida_kcwedus.errors import InputError
from aiida_kcwedus.formats.wannier90.tb import format_tb
from aiida_kcwedus.physics.wannier.model import TightBinding


class WannierModelData(VersionedData):
    """Hamiltonian and position matrix between Wannier functions. Exports to Wannier90's `_tb.dat` as `tb`."""

    UNITS: ClassVar[dict[str, str]] = {"cell": "bohr", "hamiltonian": "hartree", "position": "bohr"}
    _export_format_replacements: ClassVar[dict[str, str]] = {"dat": "tb"}

    @classmethod
    def from_model(cls, model: TightBinding, filled_bands: int) -> "WannierModelData":
        if not 0 < filled_bands < model.num_orbitals:
            raise InputError(f"{filled_bands} filled bands leave no gap in a model of {model.num_orbitals} orbitals")
        return cls._from_arrays(vars(model), num_orbitals=model.num_orbitals, filled_bands=int(filled_bands))

    @property
    def num_orbitals(self) -> int:
        return int(self.base.attributes.get("num_orbitals"))

    @property
    def filled_bands(self) -> int:
        return int(self.base.attributes.get("filled_bands"))

    def get_model(self) -> TightBinding:
        return TightBinding(**self._read_arrays())

    def get_files(self) -> dict[str, str]:
        """The node as text, by file name."""
        return {"model_tb.dat": format_tb(self.get_model(), f"aiida-kcwedus model, {self.filled_bands} filled bands")}

    def _prepare_tb(self, main_file_name: str = "", **_: Any) -> Exported:
        return self.get_files()["model_tb.dat"].encode(), {}
