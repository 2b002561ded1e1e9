import shlex

import pytest

from hil_receiver.runs.transmit import TransmitOptions, Transmitter


@pytest.mark.parametrize("end", ["rx", "tx"])
@pytest.mark.parametrize("units", [{}, {"array_unit": "m", "carrier_hz": 2412345678.0}])
def test_the_receivers_flags_name_a_file_of_positions_as_it_was_given(tmp_path, end, units):
    path = tmp_path / "my array.csv"
    path.write_text("x,y,z\n0,0,0\n0.5,0,0\n")
    options = TransmitOptions(num_rx=2, num_tx=2, **{f"{end}_array": path}, **units)
    words = shlex.split(Transmitter("pluto_pair", options).receiver_flags)
    flags = dict(zip(words[::2], words[1::2], strict=True))
    assert flags[f"--{end}-array"] == str(path)
    assert flags.get("--array-unit") == units.get("array_unit")
    assert float(flags.get("--carrier-hz", 0)) == units.get("carrier_hz", 0)
