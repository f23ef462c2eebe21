"""What to cite for a run."""

from dataclasses import dataclass

from aiida_kcwedus.report.content import Run


@dataclass(frozen=True)
class Citation:
    subject: str
    text: str
    doi: str | None = None


_METHOD = Citation(
    "The method",
    "G. Cistaro, M. Sá, D. Sangalli, A. Picón and N. Colonna, “Efficient nonequilibrium electron dynamics from "
    "first-principles: leveraging Koopmans spectral functionals and Wannier localization”, arXiv:2608.16226 (2026)",
)
_EQUATION = Citation(
    "The equation of motion",
    "G. Cistaro et al., “Theoretical Approach for Electron Dynamics and Ultrafast Spectroscopy (EDUS)”, "
    "J. Chem. Theory Comput.",
    "10.1021/acs.jctc.2c00674",
)
_FIRST_PRINCIPLES = (
    Citation(
        "Koopmans functionals",
        "N. Colonna, R. De Gennaro, E. Linscott and N. Marzari, J. Chem. Theory Comput. 18, 5435 (2022)",
        "10.1021/acs.jctc.2c00161",
    ),
    Citation(
        "Quantum ESPRESSO",
        "P. Giannozzi et al., J. Phys.: Condens. Matter 21, 395502 (2009) and 29, 465901 (2017)",
    ),
    Citation("Wannier90", "G. Pizzi et al., J. Phys.: Condens. Matter 32, 165902 (2020)", "10.1088/1361-648X/ab51ff"),
)
_AIIDA = Citation("AiiDA", "S. P. Huber et al., Scientific Data 7, 300 (2020)", "10.1038/s41597-020-00638-4")


def citations(run: Run) -> list[Citation]:
    """Only what the run used: a model that the user brought has its own sources."""
    return [_METHOD, _EQUATION, *(_FIRST_PRINCIPLES if run.quality else ()), *([_AIIDA] if run.provenance else [])]
