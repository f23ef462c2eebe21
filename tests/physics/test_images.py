"""Wigner-Seitz images against a search by brute force, and the scissor shift."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aiida_kcwedus.formats.wannier90.model import read_model
from aiida_kcwedus.physics.arrays import mesh_indices, mesh_points
from aiida_kcwedus.physics.wannier.images import EQUIDISTANT, fold, wigner_seitz_images
from aiida_kcwedus.physics.wannier.scissor import scissored
from tests.formats.samples import EXAMPLES


@given(st.integers(0, 2**32), st.tuples(*[st.integers(1, 3)] * 3), st.integers(-2, 2))
def test_images_are_the_nearest_in_any_cell(seed, mesh, skew):
    rng = np.random.default_rng(seed)
    cell = np.array([[1, 0, 0], [skew, 1, 0], [0, 1, 1]]) @ (5 * np.eye(3) + (seed % 2) * rng.uniform(-1, 1, (3, 3)))
    centres = np.array([[0, 0, 0], rng.integers(-4, 5, 3) / 4]) @ cell
    images = wigner_seitz_images(cell, centres, mesh)
    assert fold(images.vectors, images.weights, mesh) == pytest.approx(1)
    others = (mesh_indices((25, 13, 9)) - (12, 6, 4)) * mesh @ cell
    for index, n, m in np.argwhere(images.weights):
        bond = images.vectors[index] @ cell + centres[m] - centres[n]
        rivals = np.linalg.norm(bond + others, axis=1)
        assert np.linalg.norm(bond) <= rivals.min() + EQUIDISTANT
        assert images.weights[index, n, m] == 1 / (rivals <= rivals.min() + EQUIDISTANT).sum()


def test_a_scissor_raises_the_empty_bands_alone_and_knows_its_error():
    model, kpoints = read_model(tb=EXAMPLES / "models" / "salt_tb.dat"), mesh_points((9, 9, 9))
    shifted, error = scissored(model, 3, (9, 9, 9), 0.05)
    assert abs(shifted.bands(kpoints) - model.bands(kpoints) - [0, 0, 0, 0.05]).max() <= error < 1e-4
