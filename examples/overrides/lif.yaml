# Ten orbitals for LiF, as in the paper: the automatic ones, and an s orbital in the tetrahedral hole.
# Started on fluorine, that orbital ends in the same hole or in a poorer minimum, as rounding decides.
wannier:
  empty: ["Li:sp3", "f=-0.25,-0.25,-0.25:s"]
model:
  semicore: true
