"""EDUS's inputs, unedited, and its output files."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

from aiida_kcwedus.cli.export import export
from aiida_kcwedus.jobs.propagate.edus import load_any, load_edus
from aiida_kcwedus.jobs.propagate.system import read_parts
from aiida_kcwedus.physics.units import ATOMIC_TIME_PER_FS
from tests.jobs.propagate.models import EXAMPLES, SHEET, distance

INPUT = json.loads((EXAMPLES / "edus.json").read_text()) | {
    "tb_file": str(EXAMPLES / "models/sheet"),
    "grid": [9, 9, 1],
    "finaltime": 0.5,
}
LASER = INPUT["lasers"][0]


@pytest.fixture
def edus(tmp_path):
    def _write(**keys):
        (tmp_path / "input.json").write_text(json.dumps(INPUT | keys))
        return tmp_path / "input.json"

    return _write


@pytest.mark.parametrize("case", ["hBN", "hBN_coulomb"])
def test_its_own_test_cases(command, reference, tmp_path, case):
    result = command(reference / "edus" / case / "input.json")
    assert result.exit_code == 0
    assert ("March 2025" in result.output) == (case == "hBN_coulomb")
    for name in ("Time", "Laser", "Velocity", "Population"):
        found, known = (np.loadtxt(top / f"Output/{name}.txt") for top in (tmp_path / "out", reference / "edus" / case))
        assert distance(found, known) < 2e-4, name


def test_an_input_equals_the_job_that_says_the_same(run, command, edus, tmp_path):
    assert command(edus(lasers=[LASER | {"t0": 0.1, "phase": np.pi / 2}])).exit_code == 0
    pulse = {"intensity_wcm2": 1e10, "energy_ev": 4.5, "duration_fs": 2 * 4.135667696 / 4.5, "polarization": [1, 0, 0]}
    arrays, _ = run(
        SHEET | {"rytova_keldysh": {"epsilon": 2, "r0_angstrom": 8}},
        [9, 9, 1],
        pulses=[pulse | {"delay_fs": 0.1, "phase_deg": 90}],
        time={"end_fs": 0.5, "step_fs": 0.005, "sample_fs": 0.02},
        current={"self_energy": False, "filled_bands": False},
    )
    velocity, potential = (np.loadtxt(tmp_path / f"out/Output/{name}.txt") for name in ("Velocity", "Laser_A"))
    assert distance(velocity[:, ::2], -arrays["current_au"] / 2 * 20 / 0.529177210903) < 1e-7
    assert distance(potential, arrays["vector_potential_au"]) < 1e-7


def test_units_do_not_matter(edus):
    laser = {"intensity": 1e10 / 3.50944758e16, "intensity_units": "auintensity", "wavelength": 2755.2044}
    laser |= {"wavelength_units": "angstrom", "polarization": [1, 0, 0], "cycles": 2}
    atomic = {"dt": 0.005 * ATOMIC_TIME_PER_FS, "dt_units": "autime", "r0": [0.8], "r0_units": "nm", "lasers": [laser]}
    usual, other = load_edus(edus()).job, load_edus(edus(**atomic)).job
    assert other.time.model_dump() == pytest.approx(usual.time.model_dump())
    for key in ("intensity_wcm2", "energy_ev", "duration_fs"):
        assert getattr(other.pulses[0], key) == pytest.approx(getattr(usual.pulses[0], key))
    assert other.model.rytova_keldysh.r0_angstrom == pytest.approx((8, 8, 8))


def test_rows_are_counted_from_time_zero(command, edus, tmp_path):
    assert command(edus(initialtime=-0.03, initialtime_units="fs")).exit_code == 0
    times = np.loadtxt(tmp_path / "out/Output/Time.txt") / ATOMIC_TIME_PER_FS
    np.testing.assert_allclose(times, 0.02 * np.arange(-1, 26), atol=1e-9)


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ({"kpath": [[0, 0, 0], [0.5, 0, 0]]}, "kpath"),
        ({"toprint": {"fullH": "true"}}, "toprint"),
        ({"gradient_space": "k"}, "gradient_space"),
        ({"solver": "AB"}, "solver"),
        ({"fermienergy": 1}, "fermienergy"),
    ],
)
def test_a_key_without_effect_is_named(edus, keys, name):
    (warning,) = load_edus(edus(**keys)).warnings
    assert f"`{name}`" in warning


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"decay": 3}, "decay: unknown key"),
        ({"lasers": [LASER | {"chirp": 1}]}, "lasers[1].chirp: unknown key"),
        ({"dt_units": "ps"}, "dt_units"),
        ({"grid": [9, 9, 9]}, "a bulk crystal needs bare_file"),
        ({"read_interaction": True}, "bare_file: there is no file"),
        ({"lasers": [LASER | {"t0": -1}]}, "t0 is before initialtime"),
    ],
)
def test_refusal(command, edus, keys, words):
    result = command(edus(**keys))
    assert result.exit_code == 1 and "input.json" in result.output and words in result.output


def test_an_export_reads_back_as_the_same_model(tmp_path):
    job = EXAMPLES / "absorption.yaml"
    parts, arguments = read_parts(load_any(job)[0]), [str(job), "--out", str(tmp_path)]
    assert CliRunner().invoke(export, arguments).exit_code == 0
    assert "exists already" in str(CliRunner().invoke(export, arguments).exception)
    back = load_edus(tmp_path / "input.json")
    assert (back.job.theory, back.job.model.filled_bands, back.warnings) == ("hsex", 3, [])
    for found, known in zip(read_parts(back.job), parts, strict=True):
        for name, array in vars(known).items():
            np.testing.assert_allclose(getattr(found, name), array, atol=1e-9)
