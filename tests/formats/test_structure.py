import csv
import io

import numpy as np
import pytest
from ase.build import bulk

from aiida_kcwedus.errors import InputError
from aiida_kcwedus.formats.results_csv import format_results
from aiida_kcwedus.formats.structure import read_structure

PW_INPUT = """&CONTROL
/
&SYSTEM
  ibrav = 2, celldm(1) = 7.6156, nat = 2, ntyp = 2, ecutwfc = 60
/
&ELECTRONS
/
ATOMIC_SPECIES
Li1 6.94 Li.upf
F 19.0 F.upf
ATOMIC_POSITIONS alat
Li1 0.0 0.0 0.0
F 0.5 0.5 0.5
K_POINTS gamma
"""


def text_of(kind):
    if kind == "pw":
        return PW_INPUT
    stream = io.BytesIO() if kind == "cif" else io.StringIO()
    bulk("LiF", "rocksalt", a=4.03).write(stream, format=kind)
    return stream.getvalue().decode() if kind == "cif" else stream.getvalue()


@pytest.mark.parametrize("kind", ["cif", "vasp", "extxyz", "pw"])
@pytest.mark.parametrize(("encoding", "ending"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_every_format_gives_the_same_crystal_whatever_its_name(tmp_path, kind, encoding, ending):
    (tmp_path / "file").write_bytes((text_of(kind) + "\n\n").replace("\n", ending).encode(encoding))
    atoms = read_structure(tmp_path / "file")
    assert list(atoms.symbols) == ["Li", "F"]
    assert (atoms.get_volume(), atoms.get_distance(0, 1, mic=True)) == pytest.approx((4.03**3 / 4, 2.015), rel=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (text_of("vasp")[:-70], "cannot be read as POSCAR"),
        (text_of("vasp").replace("0.0000000000000000", "nan", 1), "no number"),
        ("1\n\nAr 0 0 0\n", "holds no crystal"),
        (2 * text_of("extxyz"), "2 structures"),
        (text_of("cif").replace("1.0000\n", "0.5000\n", 1), r"partial occupancies \(Li 0.5\)"),
        (PW_INPUT.replace("F 0.5 0.5 0.5\n", ""), "cannot be read as pw.x input"),
    ],
)
def test_what_is_no_ordered_crystal_is_refused(tmp_path, text, message):
    (tmp_path / "mine").write_text(text)
    with pytest.raises(InputError, match=f"mine: .*{message}"):
        read_structure(tmp_path / "mine")


def test_a_file_name_stays_text_in_the_table_of_results():
    rows = [{"structure": '=1+1,"x"\n.cif', "status": "ok", "gap_ev": np.float64(1.5)}]
    (row,) = csv.DictReader(io.StringIO(format_results(rows)))
    assert row["structure"].startswith('\'=1+1,"x"') and (row["gap_ev"], row["first_peak_ev"]) == ("1.5000", "")
