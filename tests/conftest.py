from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"


@pytest.fixture(scope="session")
def reference():
    """The folder of reference data that is kept beside the repository."""
    if not REFERENCE.is_dir():
        pytest.skip("the reference data in ../shared/reference is absent")
    return REFERENCE
