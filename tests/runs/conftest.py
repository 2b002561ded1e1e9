import functools

import pytest

import hil_receiver as hil


@pytest.fixture(autouse=True)
def without_reports(monkeypatch):
    """Drawing report.html takes longer than these runs, and tests/reporting checks it."""
    monkeypatch.setattr("hil_receiver.reporting.report.write_report", lambda folder: None)


@pytest.fixture
def run(service):
    return functools.partial(hil.run, service=service)


@pytest.fixture
def replay(service):
    return functools.partial(hil.replay, service=service)
