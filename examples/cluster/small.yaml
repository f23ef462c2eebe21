# Settings that try a set-up out in a minute or two. They are far from converged: the spectra mean nothing.
ground_state: {cutoff_ry: 10, kmesh: [4, 4, 4]}
dielectric: {eps_inf: 12}
wannier: {kmesh: [3, 3, 3], bands: 12}
hamiltonian: {solver: kcwedus}
checks: {max_band_error_ev: 2, max_gap_drop_ev: 2}
realtime:
  theories: [hsex]
  kmesh: [6, 6, 6]
  absorption: {method: lanczos, max_ev: 10}
