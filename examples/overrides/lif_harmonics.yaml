# The paper's harmonics of LiF: F p and Li s, p, symmetrised.
model:
  bands: [3, 9]
  projections: ["F:p", "Li:s;p"]
realtime:
  symmetrize: true
  pulse_kmesh: [32, 32, 32]
  pulses: [{intensity_wcm2: 1.2e+13, wavelength_nm: 1500, duration_fs: 100, polarization: [1, 0, 0]}]
  harmonics: {max_order: 41}
