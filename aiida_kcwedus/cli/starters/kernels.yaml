# The bare and screened Coulomb kernels of a set of Wannier functions. Name your files and eps_inf, then:
#     kcwedus kernels kernels.yaml --out kernels
# Paths start from this file's folder. To use an optional key, remove the "# " before it.

save: out/prefix.save                # of the pw.x run that was wannierised: norm-conserving, on the whole k mesh
potential: vtot.dat                  # from pp.x, with plot_num = 1
wannier: [wann, wann_emp]            # seed names, lowest bands first: SEED.win, .eig, _u.mat, _u_dis.mat, _centres.xyz
eps_inf:                             # fill in, from ph.x: a number or a 3x3 tensor

# compute: alpha                     # the Koopmans screening parameters, in place of V and W
# tolerance_ry: 1.0e-5               # the error that may be left in any element
# response_cutoff: 2                 # of the induced density, over the cutoff of the wavefunctions
# symmetry: false                    # solve every q-point that time reversal leaves
# part: {index: 1, count: 4}         # one share of the q-points
