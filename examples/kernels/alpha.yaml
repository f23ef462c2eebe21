# The screening parameters of silicon's bonding and antibonding orbitals. Run prepare.sh first.
save: out/kc.save
potential: vtot.dat
wannier: [wann, wann_emp]
eps_inf: 13.0
compute: alpha
