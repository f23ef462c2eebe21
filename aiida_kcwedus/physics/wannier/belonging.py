"""Whether kernels belong to a model: nothing in their files says so, but they must fall with its distances."""

import numpy as np

from aiida_kcwedus.physics.wannier.interactions import distances
from aiida_kcwedus.physics.wannier.model import Kernel, TightBinding

_OVERLAPPING = 2.0  # bohr: closer orbitals do not interact as points


def coulomb_likeness(kernel: Kernel, model: TightBinding) -> float | None:
    """The correlation of the kernel with 1/distance, or None when it reaches too few distances to tell.

    Ab initio kernels give over 0.95 with their own model, and under 0.75 once the orbitals are reordered.
    """
    distance, listed = distances(model, kernel.vectors), kernel.values != 0
    # The outer half of a supercell feels the periodic images.
    inner = listed & (distance > _OVERLAPPING) & (distance < distance[listed].max(initial=0.0) / 2)
    if not inner.any() or distance[inner].max() < 2 * distance[inner].min() or not np.ptp(kernel.values[inner]):
        return None
    return float(np.corrcoef(kernel.values[inner], 1 / distance[inner])[0, 1])


def has_other_centres(bare: Kernel, model: TightBinding) -> bool:
    """Whether V is Coulomb's law between orbitals that sit elsewhere than the model's. A made-up V is not judged."""
    likeness = coulomb_likeness(bare, model)
    if likeness is None or likeness > 0.8:
        return False
    distance = distances(model, bare.vectors)
    charge = (bare.values * distance)[(bare.values != 0) & (distance > _OVERLAPPING)]
    knows_centres = abs(bare.values - bare.values.swapaxes(1, 2)).max() > 0.2 * bare.values.max()
    return bool(knows_centres and 0.6 < np.median(charge) < 1.7 and charge.max() > 2.5 * np.median(charge))


def are_swapped(bare: Kernel, screened: Kernel) -> bool:
    """Screening can only lower the energy of an orbital's own charge."""
    unscreened, lowered = (kernel.values[~kernel.vectors.any(axis=1)][0].diagonal() for kernel in (bare, screened))
    return bool((unscreened > 0).all() and (lowered > 1.05 * unscreened).all())
