"""Radios for the tests: emulated ones, or with `pytest -n0 --uri` the physical ones named."""

from contextlib import ExitStack

import pytest

from hil_receiver import HilError
from hil_receiver.profiles.profile import load_profile
from hil_receiver.radios.libiio import load_libraries
from simulator.iiod.bench import EmulatedBench
from tests.helpers import require


@pytest.fixture(autouse=True)
def libraries():
    try:
        return load_libraries()
    except HilError:
        require(False, "libiio or pyadi-iio")


@pytest.fixture
def emulate():
    """Start a profile's emulated radios. For tests that need their hidden state, or a fault."""
    with ExitStack() as stack:

        def start(name, *args, overrides=None, **options):
            profile = load_profile(name, overrides)
            return stack.enter_context(EmulatedBench(profile, *args, **options))

        yield start


@pytest.fixture
def uris(request, emulate):
    """Return the addresses for pluto_cable or pluto_pair."""

    def addresses(name):
        given = request.config.getoption("--uri")
        if not given:
            return emulate(name).uris
        if len(given) != load_profile(name).bench.radios:
            pytest.skip(f"--uri does not name the radios of {name}")
        return given

    return addresses
