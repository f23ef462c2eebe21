# The paper's ten orbitals for LiF. The automatic choice lacks the fluorine 3s orbital, and gives a wider gap.
wannier:
  empty: ["Li:sp3", "F:s:r=2"]
model:
  semicore: true
