"""Nodes from a released version keep opening. These are of Si on 2×2×2 and of the examples' salt."""

from pathlib import Path

import numpy as np
import pytest
from aiida import orm
from aiida.tools.archive import import_archive

from aiida_kcwedus.calculations.propagate import PropagateCalculation
from aiida_kcwedus.physics.arrays import dagger
from tests.plugin.tools import job, run


@pytest.fixture(scope="module")
def nodes(aiida_profile):
    import_archive(Path(__file__).parent / "recorded" / "nodes.aiida")
    return {node.label: node for node in orm.load_group("format version 1").nodes}


def test_the_gauge_nodes_open_and_agree_with_the_model(nodes):
    gauge, model = nodes["GaugeData"].get_gauge(), nodes["WannierModelData"].get_model()
    assert dagger(gauge.matrix) @ gauge.matrix == pytest.approx(np.tile(np.eye(4), (8, 1, 1)), abs=1e-8)
    assert nodes["SubspaceData"].get_subspace().bands.tolist() == [0, 1, 2, 3]
    assert nodes["OverlapsData"].get_overlaps().matrices.shape == (8, 8, 8, 8)
    kohn_sham = np.linalg.eigvalsh(nodes["HamiltonianData"].get_matrices())
    assert np.ptp((model.bands(gauge.kpoints) - kohn_sham)[:, :4]) < 1e-4  # KI shifts the filled bands as one


def test_the_stored_model_and_kernels_give_the_stored_response(nodes, own_code):
    inputs = {"model": nodes["salt"], "kernels": nodes["CoulombKernelsData"], "parameters": nodes["job"]}
    repeated = run(PropagateCalculation, **job(own_code, **inputs)).outputs.response
    assert nodes["ResponseData"].difference_to(repeated) < 1e-6
    assert {"current.dat", "hhg.dat"} <= set(nodes["ResponseData"].get_files())
