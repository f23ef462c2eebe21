save: out/kc.save
potential: vtot.dat
wannier: [wann, wann_emp]
eps_inf: 13.0
