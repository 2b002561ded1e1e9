import pytest


@pytest.fixture(autouse=True)
def without_reports(monkeypatch):
    """Drawing report.html takes longer than these runs, and tests/reporting checks it."""
    monkeypatch.setattr("hil_receiver.reporting.report.write_report", lambda folder: None)
