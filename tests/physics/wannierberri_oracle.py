"""Symmetrise a model in an interpreter that has WannierBerri. Arguments: SEED_tb.dat CRYSTAL.json OUT.npz."""

import json
import sys
from pathlib import Path

import numpy as np
import wannierberri

crystal = json.loads(Path(sys.argv[2]).read_text())
system = wannierberri.System_R.from_tb_dat(tb_file=sys.argv[1], berry=True)
system.symmetrize(crystal["projections"], np.array(crystal["positions"]), crystal["symbols"], reorder_back=True)
np.savez(
    sys.argv[3],
    vectors=system.rvec.iRvec,
    hamiltonian=system.get_R_mat("Ham"),
    position=system.get_R_mat("AA"),
    centres=system.wannier_centers_cart,
)
