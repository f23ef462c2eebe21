# The paper's harmonics of Si: s and p orbitals on each atom, symmetrised.
model:
  projections: ["Si:s;p"]
realtime:
  symmetrize: true
  pulse_kmesh: [32, 32, 32]
  pulses: [{intensity_wcm2: 5.0e+11, wavelength_nm: 3000, duration_fs: 200, polarization: [1, 0, 0]}]
  harmonics: {max_order: 41}
