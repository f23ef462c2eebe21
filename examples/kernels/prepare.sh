#!/bin/sh
# Make the inputs of kernels.yaml and alpha.yaml in the current folder: silicon on a 3×3×3 mesh.
# Usage: prepare.sh FOLDER, where FOLDER holds a norm-conserving LDA pseudopotential Si.upf.
# pw.x, pp.x, pw2wannier90.x and wannier90.x must be on the PATH.
set -eu
pseudos=${1:?give the folder that holds Si.upf}
ln -sf "$pseudos/Si.upf" .

cell='0.00 2.72 2.72
2.72 0.00 2.72
2.72 2.72 0.00'
atoms='Si 0.00 0.00 0.00
Si 0.25 0.25 0.25'
kpoints=$(awk 'BEGIN { for (n = 0; n < 27; n++) printf "%.10f %.10f %.10f\n", int(n / 9) / 3, int(n / 3) % 3 / 3, n % 3 / 3 }')

pw() { # calculation, further keys of &system, k-points
    pw.x > "$1.out" <<END
&control calculation = '$1', prefix = 'kc', outdir = 'out', pseudo_dir = '.' /
&system ibrav = 0, nat = 2, ntyp = 1, ecutwfc = 20, $2 /
&electrons conv_thr = 1e-10, diago_full_acc = .true. /
ATOMIC_SPECIES
Si 28.085 Si.upf
CELL_PARAMETERS angstrom
$cell
ATOMIC_POSITIONS crystal
$atoms
K_POINTS $3
END
}

wannier() { # seed name, bands, projections
    cat > "$1.win" <<END
num_wann = 4
$2
mp_grid = 3 3 3
guiding_centres = true
write_u_matrices = true
write_xyz = true
begin unit_cell_cart
$cell
end unit_cell_cart
begin atoms_frac
$atoms
end atoms_frac
begin projections
$3
end projections
begin kpoints
$kpoints
end kpoints
END
    wannier90.x -pp "$1"
    echo "&inputpp prefix = 'kc', outdir = 'out', seedname = '$1' /" | pw2wannier90.x > "$1.pw2wannier90.out"
    wannier90.x "$1"
}

pw scf '' 'automatic
6 6 6 0 0 0'
echo "&inputpp prefix = 'kc', outdir = 'out', plot_num = 1, filplot = 'vtot.dat' /" | pp.x > pp.out
pw nscf 'nbnd = 14, nosym = .true., noinv = .true.' "crystal
27
$(echo "$kpoints" | sed 's/$/ 1/')"

wannier wann 'num_bands = 4
exclude_bands = 5-14' 'f=0.125,0.125,0.125:s
f=-0.375,0.125,0.125:s
f=0.125,-0.375,0.125:s
f=0.125,0.125,-0.375:s'

wannier wann_emp 'num_bands = 10
exclude_bands = 1-4
dis_froz_max = 9.5
dis_win_max = 18' 'f=0.125,0.125,0.125:pz:z=1,1,1:x=1,-1,0
f=-0.375,0.125,0.125:pz:z=1,-1,-1:x=1,1,0
f=0.125,-0.375,0.125:pz:z=-1,1,-1:x=1,1,0
f=0.125,0.125,-0.375:pz:z=-1,-1,1:x=1,-1,0'
