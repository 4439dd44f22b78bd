from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

DATA = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def data_folder():
    """The folder of observed maps beside the checkout, with sky/ and formats/ in it."""
    if not DATA.is_dir():
        pytest.skip(f"the observed maps are not in {DATA}")
    return DATA


@pytest.fixture(scope="session")
def real_sky_file(data_folder):
    return data_folder / "sky" / "wmap-planck.toml"
