from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aiida_kcwedus.errors import InputError
from aiida_kcwedus.formats.kcw import format_alpha, format_namelists, read_alpha, read_hamiltonian, read_log
from aiida_kcwedus.physics.arrays import mesh_points
from aiida_kcwedus.physics.units import EV_PER_HARTREE
from aiida_kcwedus.physics.wannier.gauge import table_to_mesh

RECORDED = Path(__file__).parent / "recorded" / "kcw"


def test_the_hamiltonian_has_the_band_edges_of_the_log():
    table = read_hamiltonian(RECORDED / "si.kcw_hr.dat", (2, 2, 2))
    bands = np.linalg.eigvalsh(table_to_mesh(table, mesh_points((2, 2, 2)))) * EV_PER_HARTREE
    log = read_log(RECORDED / "si.ham.out")
    assert (bands[:, 3].max(), bands[:, 4].min()) == pytest.approx(log.band_edges_ev["KI"], abs=2e-3)
    assert log.finished and log.version == "7.2" and not log.lacks_alpha


def test_a_screening_has_one_loop_per_group_and_q_point():
    log = read_log(RECORDED / "si.screen.out")
    assert [(loop.qpoint, loop.orbital) for loop in log.loops] == [(q, n) for q in range(1, 9) for n in (1, 5)]
    assert max(loop.residual for loop in log.loops) < 1e-16
    assert read_alpha(RECORDED / "si.alpha.dat") == pytest.approx([0.191351] * 4 + [0.101226] * 4, abs=1e-6)


def test_a_run_without_alpha_is_noticed_although_it_finishes():
    log = read_log(RECORDED / "lif.ham-without-alpha.out")
    assert log.finished and log.lacks_alpha


def test_the_logs_of_a_later_release(reference):
    for name in ("Si.screen.out", "Si.screen-with-symmetry.out"):
        log = read_log(reference / "kcw-7.3" / name)
        assert log.finished and log.loops and max(loop.residual for loop in log.loops) < 1e-12
    assert set(read_log(reference / "kcw-7.3" / "Si.ham.out").band_edges_ev) == {"KS", "KI"}


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: text.replace("Rtot =    8", "Rtot =   27"), "line 2: has 27 cells"),
        (lambda text: text.replace("0    2    1", "0    1    1", 1), "twice"),
        (lambda text: text.replace("0    2    1", "0    9    1", 1), "line 4: an index lies outside"),
    ],
)
def test_a_damaged_hamiltonian_is_refused(tmp_path, damage, message):
    (tmp_path / "hr.dat").write_text(damage((RECORDED / "si.kcw_hr.dat").read_text()))
    with pytest.raises(InputError, match=message):
        read_hamiltonian(tmp_path / "hr.dat", (2, 2, 2))


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=40))
def test_alpha_survives_its_file(tmp_path_factory, alpha):
    path = tmp_path_factory.mktemp("alpha") / "alpha.dat"
    path.write_text(format_alpha(alpha))
    assert read_alpha(path) == pytest.approx(alpha, abs=1e-12)


def test_text_cannot_leave_its_place_in_a_namelist():
    assert format_namelists({"A": {"name": "it's /"}}) == "&A\n  name = 'it''s /'\n/\n"
    for keywords in ({"name": "a\n/"}, {"a = 1, b": 2}, {"tr2": float("nan")}):
        with pytest.raises(InputError):
            format_namelists({"A": keywords})
