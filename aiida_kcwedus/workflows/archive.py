"""Repeat the propagations that an archive or a profile records. It takes no electronic-structure code."""

import json
from pathlib import Path

import numpy as np
from aiida import orm
from aiida.common.exceptions import AiidaException
from aiida.storage.sqlite_zip.backend import SqliteZipBackend
from aiida.tools.archive import import_archive

from aiida_kcwedus.data import ResponseData
from aiida_kcwedus.errors import InputError
from aiida_kcwedus.formats.text import one_line

_REALTIME = "aiida.workflows:kcwedus.realtime"


def import_runs(path: Path) -> list[orm.WorkChainNode]:
    """Import an archive, and return its finished real-time work chains."""
    filters = {"process_type": _REALTIME, "attributes.exit_status": 0}
    try:
        storage = SqliteZipBackend(SqliteZipBackend.create_profile(str(path)))
        try:
            uuids = orm.QueryBuilder(storage).append(orm.WorkChainNode, filters=filters, project="uuid").all(flat=True)
        finally:
            storage.close()
        if uuids:
            import_archive(path)
    except (AiidaException, OSError, json.JSONDecodeError) as error:
        raise InputError(f"cannot be imported as an AiiDA archive: {one_line(str(error))[:300]}", path) from error
    if not uuids:
        raise InputError("holds no finished real-time work chain", path)
    return sorted((orm.load_node(uuid) for uuid in uuids), key=lambda node: node.ctime)


def runs_under(node: orm.Node) -> list[orm.WorkChainNode]:
    family = [node, *getattr(node, "called_descendants", [])]
    if not (runs := [member for member in family if member.process_type == _REALTIME and member.is_finished_ok]):
        raise InputError(f"node {node.pk} is no finished real-time work chain, and called none")
    return runs


def difference(recorded: ResponseData, repeated: ResponseData) -> float:
    """The relative difference, in norm, between the spectra, or else between the currents."""
    old, new = recorded.get_arrays(), repeated.get_arrays()
    # An absorption job chooses its own probe, and a later release may choose another.
    name, axis = ("epsilon", "energy_ev") if "epsilon" in old else ("current_au", "time_fs")
    columns = new[name].reshape(len(new[axis]), -1).T
    resampled = np.transpose([np.interp(old[axis], new[axis], column) for column in columns])
    return float(np.linalg.norm(resampled.ravel() - old[name].ravel()) / max(np.linalg.norm(old[name]), 1e-300))
