from dataclasses import replace

import numpy as np
import pytest

from aiida_kcwedus.physics.dynamics.propagator import Propagator
from aiida_kcwedus.physics.dynamics.system import Relaxation

from .models import Light, diamond, distance, honeycomb, rock_salt, trace
from .test_propagator import STRONG, assert_equals_oracle

ALONG_X = replace(STRONG, polarization=(1, 0, 0))


@pytest.mark.parametrize(
    ("polarization", "mesh", "order"),
    [
        ((1, 0, 0), (6, 6, 6), 8),
        ((0, 0, 1), (5, 5, 5), 8),
        ((1, 1, 1), (6, 6, 6), 6),
        ((1, 1, 0), (5, 5, 5), 4),
        ((1, 2, 0), (6, 6, 6), 2),
        ((1, 2, 3), (4, 4, 4), 1),
        ((1, 1e-5, 0), (4, 4, 4), 2),
        ((1, 0, 0), (6, 4, 6), 2),
    ],
)
def test_the_reduced_mesh_gives_what_the_oracle_gives_on_the_whole(polarization, mesh, order):
    propagator = assert_equals_oracle(rock_salt(mesh), replace(STRONG, polarization=polarization))
    assert propagator.symmetry_order == order
    assert (propagator.num_kpoints < np.prod(mesh)) == (order > 1)


@pytest.mark.parametrize(
    ("system", "polarization", "order"),
    [
        (diamond((6, 6, 6)), (1, 0, 0), 8),
        (diamond((12, 12, 12)), (1, -1, 0), 4),
        (honeycomb((9, 9, 1)), (0, 1, 0), 4),
        (honeycomb((9, 9, 1)), (1, 0, 0), 2),
    ],
)
def test_glide_planes_and_sheets(system, polarization, order):
    assert assert_equals_oracle(system, replace(STRONG, polarization=polarization)).symmetry_order == order


@pytest.mark.parametrize("integrator", ["rk46", "ab5", "exponential"])
def test_every_integrator_gives_the_same_on_the_reduced_mesh(integrator):
    runs = [Propagator(rock_salt((5, 5, 5)), ALONG_X, 0.07, integrator, use_symmetry=use) for use in (True, False)]
    assert distance(*(trace(run, 3, 10) for run in runs)) < 1e-10
    assert distance(*(run.density_change()[1] for run in runs)) < 1e-10


def test_relaxation_on_the_reduced_mesh():
    assert_equals_oracle(replace(rock_salt((4, 4, 4)), relaxation=Relaxation(30, 7)), ALONG_X)


def test_a_dense_mesh_keeps_little_more_than_an_eighth():
    assert Propagator(rock_salt((32, 32, 32)), ALONG_X, 0.1).num_kpoints < 32**3 / 6.5


@pytest.mark.parametrize("part", ["hamiltonian", "position", "bare", "screened"])
def test_a_slightly_broken_symmetry_is_not_used(part):
    system, rng = rock_salt((4, 4, 4)), np.random.default_rng(0)

    def spoil(values):
        return values + 1e-5 * rng.normal(size=values.shape)

    if part in ("bare", "screened"):
        kernel = getattr(system, part)
        system = replace(system, **{part: replace(kernel, values=spoil(kernel.values))})
    else:
        system = replace(system, model=replace(system.model, **{part: spoil(getattr(system.model, part))}).hermitian())
    # The Hartree term sees no operation that only changes the signs of orbitals.
    reduced, whole = (Propagator(system, ALONG_X, 0.3, use_symmetry=use) for use in (True, False))
    assert reduced.symmetry_order == (4 if part == "bare" else 1)
    assert distance(trace(reduced, 3, 3), trace(whole, 3, 3)) < 1e-11


@pytest.mark.parametrize("integrator", ["rk4", "rk46", "exponential"])
def test_a_centrosymmetric_crystal_reverses_its_current_with_the_field_at_any_step(integrator):
    system = rock_salt((5, 5, 5))
    forth, back = (trace(Propagator(system, Light(peak), 0.5, integrator), 10, 5) for peak in (0.1, -0.1))
    assert distance(-back, forth) < 1e-10
