from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--uri",
        action="append",
        default=[],
        help="run the radio tests on this physical radio; twice for a pair, transmitter first",
    )


@pytest.fixture(scope="session")
def shared_data():
    """Outside data that the project may not redistribute."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside channel files are not beside this checkout")
    return folder
