"""Kernel files as a periodic box or as a list, and those that belong to another model."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_kcwedus.errors import InputError
from aiida_kcwedus.formats.kernel import format_kernel, read_kernel, read_kernel_for
from aiida_kcwedus.formats.wannier90.model import read_model
from aiida_kcwedus.physics.arrays import mesh_indices
from aiida_kcwedus.physics.wannier.interactions import distances
from aiida_kcwedus.physics.wannier.model import Kernel
from tests.formats.samples import W90


@pytest.fixture(scope="module")
def model():
    return read_model(tb=W90 / "conduction_tb.dat")


def softened(distance):
    return 1 / np.hypot(distance, 2.0)


def periodic_table(model, size, lowest):
    """Coulomb's law to the nearest image, by brute force."""
    box = mesh_indices((size,) * 3) + lowest
    nearest = np.min([distances(model, box + size * (shift - 2)) for shift in mesh_indices((5, 5, 5))], axis=0)
    return Kernel(box, softened(nearest))


def saved(folder, kernel):
    (folder / "kernel.txt").write_text(format_kernel(kernel))
    return folder / "kernel.txt"


@pytest.mark.parametrize(("size", "lowest"), [(4, -1), (4, -2), (4, 0), (3, -1)])
def test_a_box_goes_to_its_images(tmp_path, model, size, lowest):
    table = periodic_table(model, size, lowest)
    bare, screened = (read_kernel_for(saved(tmp_path, table), model, shared=shared) for shared in (True, False))
    assert bare.values.sum(axis=0) == pytest.approx(table.values.sum(axis=0))
    present = screened.values != 0
    assert present.sum() > table.values.size
    assert screened.values[present] == pytest.approx(softened(distances(model, screened.vectors))[present], rel=1e-6)


def test_a_list_stands_as_it_is(tmp_path, model):
    listed = read_kernel_for(saved(tmp_path, periodic_table(model, 4, -1)), model, shared=False)
    again = read_kernel_for(saved(tmp_path, listed), model, shared=True)
    assert np.array_equal(again.vectors, listed.vectors) and np.array_equal(again.values, listed.values)


def test_rydberg_index_order_and_one_spin(tmp_path):
    (tmp_path / "k").write_text("0 0 0\n2 1 1 3.0 0\n1 1 1 1.0 0\n1 2 1 2.0 0\n2 2 1 4.0 0\n")
    assert read_kernel(tmp_path / "k").values.tolist() == [[[0.5, 1.0], [1.5, 2.0]]]


def test_a_box_that_ends_after_any_whole_block_is_refused(tmp_path, model):
    table = periodic_table(model, 4, -1)
    for count in set(range(1, 64)) - {48}:  # 48 blocks are a whole and consistent table of 3×4×4
        with pytest.raises(InputError, match=r"kernel\.txt"):
            read_kernel_for(saved(tmp_path, Kernel(table.vectors[:count], table.values[:count])), model, shared=False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 0 0\n1 1 1 1.0 0\n1 1 2 0.5 0\n", "line 3: spin 2 must repeat spin 1"),
        ("0 0 0\n1 1 1 1.0 0.5\n", "line 2: the imaginary part"),
        ("1 0 0\n1 1 1 1.0 0\n", "no block for R = 0 0 0"),
        ("0 0 0\n1 1 1 1.0 0\n", "another model: it has 1 orbitals, and this model has 4"),
    ],
)
def test_refusals(tmp_path, model, text, message):
    (tmp_path / "k").write_text(text)
    with pytest.raises(InputError, match=message):
        read_kernel_for(tmp_path / "k", model, shared=True)


REAL = {
    "LiF": ("lif/lif_tb.dat", "lif/lif_barecoulomb.txt", "lif/lif_screencoulomb.txt"),
    "Si": ("edus/si/SiKCW_tb.dat", "edus/si/barecoulomb_plusconstant.txt", "edus/si/screencoulomb.txt"),
}


@pytest.mark.parametrize("crystal", REAL)
def test_real_kernels_fit_their_model_in_its_order_only(tmp_path, reference, crystal):
    tb, *kernels = (reference / name for name in REAL[crystal])
    model = read_model(tb=tb)
    for path, shared in zip(kernels, (True, False), strict=True):
        assert read_kernel_for(path, model, shared=shared).num_orbitals == model.num_orbitals
        listed = read_kernel(path)
        reordered = replace(listed, values=listed.values[:, ::-1, ::-1])
        with pytest.raises(InputError, match="another model"):
            read_kernel_for(saved(tmp_path, reordered), model, shared=shared)
