"""One damaged file through one reader. The reader may accept or refuse it; anything else is a fault."""

import random
import signal
import tempfile
import traceback
import warnings
from dataclasses import dataclass, is_dataclass
from functools import cache
from pathlib import Path

import numpy as np

from aiida_kcwedus.errors import KcwedusError
from tests.fuzz.mutations import mutate

_CPU_SECONDS = 5
_MESSAGE_LENGTH = 800


class _Hang(BaseException):
    pass


@dataclass(frozen=True)
class Trial:
    sample: Path
    data: bytes
    refused: bool
    fault: str | None


def run_trial(name, samples, read, seed, scratch):
    """The name and the seed fix the damage."""
    rng = random.Random(f"{name} {seed}")
    sample = rng.choice(samples)
    data = mutate(sample.read_bytes(), rng)
    path = _linked_copy(sample.parent, scratch) / sample.name
    path.unlink()
    path.write_bytes(data)
    try:
        return Trial(sample, data, *_judge(read, path))
    finally:
        path.unlink()
        path.symlink_to(sample.absolute())


@cache
def _linked_copy(folder, scratch):
    """Some readers need the files beside the damaged one."""
    copy = Path(tempfile.mkdtemp(dir=scratch))
    for path in folder.iterdir():
        (copy / path.name).symlink_to(path.absolute())
    return copy


def _judge(read, path):
    def interrupt(*_):
        raise _Hang(f"still busy after {_CPU_SECONDS} s")

    previous = signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, _CPU_SECONDS)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            return False, None if _is_finite(read(path)) else "the result holds NaN or infinity"
    except KcwedusError as error:
        plain = str(error).isprintable() and len(str(error)) < _MESSAGE_LENGTH
        return True, None if plain else f"the message is not one short line: {str(error)[:200]!r}"
    except (Exception, _Hang) as error:
        frames = traceback.extract_tb(error.__traceback__)
        frame = next((each for each in reversed(frames) if "aiida_kcwedus" in each.filename), frames[-1])
        return False, f"{Path(frame.filename).name}:{frame.lineno}: {type(error).__name__}: {str(error)[:100]}"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def _is_finite(value):
    if is_dataclass(value):
        return all(map(_is_finite, vars(value).values()))
    if isinstance(value, tuple | list):
        return all(map(_is_finite, value))
    return not isinstance(value, np.ndarray) or bool(np.isfinite(value).all())
