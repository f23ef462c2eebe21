"""Failures that keep one name and one number from the CalcJob that finds them up to the top work chain."""

from aiida.engine import ExitCode, ProcessSpec

SHARED_EXIT_CODES = {
    "ERROR_INVALID_INPUT": (500, "The input cannot be used"),
    "ERROR_METAL": (510, "The material has no gap"),
    "ERROR_MAGNETIC": (511, "The ground state is magnetic"),
    "ERROR_POOR_WANNIERISATION": (520, "The Wannier functions are too poor to go on"),
    "ERROR_GAP_COLLAPSE": (521, "The model's gap collapses between the points of its mesh"),
    "ERROR_SCREENING_NOT_CONVERGED": (530, "The screening did not converge"),
    "ERROR_MISSING_ALPHA": (531, "The screening parameters are missing for some orbitals"),
    "ERROR_UNSTABLE": (540, "The propagation is not stable"),
    "ERROR_OUT_OF_MEMORY": (550, "There is too little memory"),
}


def define_shared_exit_codes(spec: ProcessSpec, *labels: str) -> None:
    """Add the named exit codes to a process, or all of them."""
    for label in labels or SHARED_EXIT_CODES:
        status, message = SHARED_EXIT_CODES[label]
        spec.exit_code(status, label, message=message + ".", invalidates_cache=True)


def shared_exit_code(label: str, reason: object) -> ExitCode:
    status, message = SHARED_EXIT_CODES[label]
    return explained(ExitCode(status, message, invalidates_cache=True), reason)


def explained(exit_code: ExitCode, reason: object) -> ExitCode:
    """The exit code, with the particular cause after its general message."""
    return exit_code._replace(message=f"{str(exit_code.message).rstrip('.')}: {reason}")


def is_shared(status: int | None) -> bool:
    return any(status == shared for shared, _ in SHARED_EXIT_CODES.values())
