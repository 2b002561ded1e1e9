"""A known waveform on emulated Plutos, through pyadi-iio and libiio."""

import numpy as np
import pytest

import hil_receiver as hil
from hil_receiver.metrics import nmse_db
from hil_receiver.runs.transmit import TransmitOptions, Transmitter
from tests.link.packets import IN_TURN, REPEATED

pytestmark = pytest.mark.radio
QUICK = {"frames": 10, "method": "bussgang", "snr_db": 5}


def test_tx_sends_a_waveform_that_a_listening_pluto_finds_two_crystals_away(emulate, service):
    radios, runs = emulate("pluto_pair"), []

    def listen(_carrier_hz):
        options = {"uri": radios.uris[1], "listen": True, "waveform": REPEATED, "taps": 4}
        runs.append(hil.run("pluto_pair", service=service, **options, **QUICK))

    options = TransmitOptions(uri=radios.uris[0], waveform=REPEATED, seconds=0.001)
    Transmitter("pluto_pair", options).transmit(listen)
    records = runs[0].records
    assert {record["status"] for record in records} == {"estimated"}
    assert abs(records[-1]["carrier_offset_hz"]) == pytest.approx(120e3, abs=1500)
    assert np.all(np.diff([record["time_s"] for record in records]) > 0)
    assert records[-1]["capture"] >= 4 and radios.air.transmitter.silent


def test_a_bench_sends_the_waveform_itself_and_is_silent_while_the_report_is_drawn(
    emulate, service, tmp_path, monkeypatch
):
    channel, silent = np.array([[1, 0.5j], [-0.7, 1.2]]), []
    radios = emulate("pluto_2x2", channel)
    monkeypatch.setattr(
        "hil_receiver.reporting.report.write_report",
        lambda folder: silent.append(radios.air.transmitter.silent),
    )
    options = {"uri": radios.uris, "waveform": IN_TURN, "out": tmp_path / "a", "service": service}
    run = hil.run("pluto_2x2", **options, **QUICK, taps=4, record_samples=True)
    assert silent == [True]
    assert max(record["nmse_vs_reference_db"] for record in run.records) < -5
    samples = tmp_path / "a" / "samples.sigmf-meta"
    again = hil.replay(samples, waveform=IN_TURN, taps=4, service=service, **QUICK)
    assert len(again.records) == 10
    assert nmse_db(run.channels[0], again.channels[0], wideband=True) < -4


def test_a_run_that_fails_is_silent_before_its_report_is_drawn(emulate, tmp_path, monkeypatch):
    radios, silent, calls = emulate("pluto_cable"), [], []

    def fails_later(observation, settings):
        calls.append(observation)
        if len(calls) == 3:
            raise hil.InputError("enough")
        return np.ones(observation.channel_shape)

    monkeypatch.setattr(
        "hil_receiver.reporting.report.write_report",
        lambda folder: silent.append(radios.air.transmitter.silent),
    )
    with pytest.raises(hil.HilError, match="enough"):
        hil.run("pluto_cable", uri=radios.uris, method=fails_later, out=tmp_path / "a")
    assert silent == [True]
