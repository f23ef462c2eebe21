"""The node for the result of a real-time run."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from aiida_kcwedus.data.base import Exported, VersionedData
from aiida_kcwedus.errors import InputError
from aiida_kcwedus.jobs.propagate.results import tables


class ResponseData(VersionedData):
    """Currents and spectra. Exports to the tables of `kcwedus propagate`, as `absorption`, `current` and `hhg`."""

    @classmethod
    def from_response(cls, arrays: Mapping[str, NDArray[Any]], metadata: Mapping[str, Any]) -> "ResponseData":
        """From what `response.npz` holds."""
        return cls._from_arrays(arrays, response=dict(metadata))

    def get_files(self) -> dict[str, str]:
        """The node as text, by file name."""
        return dict(tables(self._read_arrays(), self.base.attributes.get("response")))

    def _export_table(self, name: str) -> Exported:
        files = self.get_files()
        if name not in files:
            raise InputError(f"this run has no {name}, only {', '.join(files)}")
        return files[name].encode(), {}

    def _prepare_absorption(self, main_file_name: str = "", **_: Any) -> Exported:
        return self._export_table("absorption.dat")

    def _prepare_current(self, main_file_name: str = "", **_: Any) -> Exported:
        return self._export_table("current.dat")

    def _prepare_hhg(self, main_file_name: str = "", **_: Any) -> Exported:
        return self._export_table("hhg.dat")
