"""The output folder of a job: whose it is, and its checkpoint."""

import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aiida_kcwedus.errors import InputError, OtherJobError
from aiida_kcwedus.formats.arrays import read_arrays, write_arrays
from aiida_kcwedus.jobs.propagate.results import CHECKPOINT_FILE, RESPONSE_FILE, Arrays, read_response
from aiida_kcwedus.jobs.propagate.schema import PropagateJob

_KIND, _VERSION = "propagation checkpoint", 1


def fingerprint(job: PropagateJob) -> str:
    """A hash of the job's keys and of what its files hold, wherever they are."""

    def content(path: Path) -> str:
        digest = hashlib.sha256()
        try:
            with path.open("rb") as stream:
                while block := stream.read(2**20):
                    digest.update(block)
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}", path) from error
        return digest.hexdigest()

    keys = json.dumps(job.model_dump(exclude_defaults=True), sort_keys=True, default=content)
    return hashlib.sha256(keys.encode()).hexdigest()


@dataclass
class Checkpoint:
    """The samples of each leg that has begun, and the propagator's state within the last of them."""

    records: list[Arrays] = field(default_factory=list)
    state: Arrays = field(default_factory=dict)
    seconds: float = 0.0


@dataclass(frozen=True)
class Folder:
    """A folder as seen by the job with this fingerprint."""

    path: Path
    job: str

    def finished(self) -> tuple[Arrays, dict[str, Any]] | None:
        """The job's results, when they are here already."""
        if not (self.path / RESPONSE_FILE).exists():
            return None
        arrays, summary = read_response(self.path / RESPONSE_FILE)
        self._require_own(summary, "results")
        return arrays, summary

    def load(self) -> Checkpoint:
        if not (self.path / CHECKPOINT_FILE).exists():
            return Checkpoint()
        arrays, metadata = read_arrays(self.path / CHECKPOINT_FILE, _KIND, _VERSION)
        self._require_own(metadata, "checkpoint")

        def group(name: str) -> Arrays:
            return {key.partition(".")[2]: array for key, array in arrays.items() if key.startswith(f"{name}.")}

        records = [group(f"leg{index}") for index in range(metadata["legs"])]
        return Checkpoint(records, group("state"), metadata["seconds"])

    def save(self, checkpoint: Checkpoint) -> None:
        groups = {f"leg{index}": record for index, record in enumerate(checkpoint.records)}
        groups["state"] = checkpoint.state
        arrays = {f"{name}.{key}": array for name, group in groups.items() for key, array in group.items()}
        metadata = {"job": self.job, "legs": len(checkpoint.records), "seconds": checkpoint.seconds}
        write_arrays(self.path / CHECKPOINT_FILE, _KIND, _VERSION, arrays, metadata)

    def _require_own(self, metadata: dict[str, Any], what: str) -> None:
        if metadata.get("job") != self.job:
            reason = f"holds the {what} of a different job: choose another folder, or replace it with --overwrite"
            raise OtherJobError(reason, self.path)
