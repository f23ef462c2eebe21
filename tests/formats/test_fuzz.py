"""A short, seeded run of `python -m tests.fuzz`."""

import pytest

from tests.formats.samples import SAMPLES
from tests.fuzz.targets import find_targets
from tests.fuzz.trial import run_trial


def test_no_damage_ends_in_a_traceback_or_a_hang(tmp_path):
    faults = [
        (name, seed, trial.fault)
        for name, (samples, read) in find_targets(tmp_path).items()
        for seed in range(15 if samples else 0)
        if (trial := run_trial(name, samples, read, seed, tmp_path)).fault
    ]
    assert faults == []


def spin(_):
    while True:
        pass


@pytest.mark.parametrize(("read", "fault"), [(lambda _: 1 / 0, "ZeroDivisionError"), (spin, "still busy")])
def test_the_fuzzer_notices_a_faulty_reader(tmp_path, monkeypatch, read, fault):
    monkeypatch.setattr("tests.fuzz.trial._CPU_SECONDS", 0.05)
    assert fault in run_trial("faulty", [SAMPLES["eig"][0]], read, 0, tmp_path).fault
