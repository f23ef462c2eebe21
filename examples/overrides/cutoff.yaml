# How the spectrum depends on the range of W, and how W and the density matrix decay.
realtime:
  theories: [hsex]
  decay: true
  scan: {key: screening.cutoff_angstrom, values: [3, 5, 7, null]}
