import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hil_receiver import (
    Estimate,
    InputError,
    Observation,
    PropagationPath,
    Settings,
    Training,
    quantize,
)
from hil_receiver.service import wire

HEADER = {"op": "estimate", "num_rx": 1, "training": {"kind": "dft", "num_tx": 5, "num_pilots": 5}}
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["zc", "", "é"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["kind", "method", "beta", "self", "x"]), inner, max_size=3
        )
    ),
    max_leaves=4,
)


def decode(message):
    _, header, payload = wire.unpack(message)
    request = wire.decode_request(header)
    return request.observations(payload), request.settings


def test_the_documented_bytes():
    training = b'{"kind":"dft","num_tx":5,"num_pilots":5}'
    header = b'{"op":"estimate","num_rx":1,"mask":true,"training":%s}' % training
    (seen,), _ = decode(b"HIL\x01" + struct.pack("<II", 1, len(header)) + header + b"\x27\x01\x1d")
    assert seen.mask.tolist() == [[True, False, True, True, True]]
    assert seen.signs[seen.mask].tolist() == [1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j]
    assert seen.noise_std is None


@given(
    st.integers(1, 5),
    st.integers(1, 9),
    st.integers(1, 30),
    st.integers(1, 4),
    st.booleans(),
    st.booleans(),
)
def test_requests_survive_the_trip(num_rx, num_tx, num_pilots, count, phased, masked):
    rng, shape = np.random.default_rng(num_pilots), (num_rx, num_pilots + 1)
    training = Training.zadoff_chu(num_tx, shape[1], seed=count)
    sent = [
        Observation(
            quantize(rng.normal(size=shape) + 1j * rng.normal(size=shape)),
            training,
            [None, 0.1, 3][k % 3],
            phases=rng.uniform(-20, 20, shape) if phased else None,
            mask=np.arange(shape[1]) != k % shape[1] if masked else None,
        )
        for k in range(count)
    ]
    asked = Settings("pga", beta=1 / 3)
    received, understood = decode(wire.encode_request(7, sent, asked))
    assert understood == asked
    for a, b in zip(sent, received, strict=True):
        assert (a.training, a.noise_std) == (b.training, b.noise_std)
        np.testing.assert_array_equal(a.phasors(), b.phasors())


def test_replies_carry_every_field():
    sent = Estimate(
        np.array([[1j, 2 / 3]]), "m", 3, -1.5, 0.1, 2.0, 1e-4, (PropagationPath(1, 2, 3j),), -7.0
    )
    _, header, payload = wire.unpack(wire.encode_reply(1, [sent]))
    (received,) = wire.decode_reply(wire.parse_header(header), payload, 1)
    np.testing.assert_equal(vars(received), vars(sent))


def accepted_or_refused(message):
    try:
        frames, _ = decode(message)
    except InputError as error:
        assert 0 < len(str(error)) < 1000
    else:
        assert all(np.isfinite(frame.phasors()).all() for frame in frames)


@settings(max_examples=500)
@given(
    st.sampled_from([*wire._REQUEST_KEYS, *wire._TRAINING_KEYS]),
    JSON,
    st.sampled_from([2, 3, 22, 23]),
    st.randoms(),
)
def test_any_header_value_is_accepted_or_refused(key, value, length, random):
    training = {**HEADER["training"], key: value}
    header = {**HEADER, **({"training": training} if key in wire._TRAINING_KEYS else {key: value})}
    accepted_or_refused(wire.pack(1, header, random.randbytes(length)))


@settings(max_examples=500)
@given(st.integers(0, 200), st.binary(max_size=6), st.integers(0, 6))
def test_any_damage_is_accepted_or_refused(at, inserted, removed):
    good = wire.pack(1, {**HEADER, "phases": True}, bytes(22))
    at %= len(good)
    accepted_or_refused(good[:at] + inserted + good[at + removed :])


def test_limits_lie_above_real_use():
    large = {**HEADER, "num_rx": 256, "training": {"kind": "zc", "num_tx": 256, "num_pilots": 4096}}
    frames, _ = decode(wire.pack(1, large, bytes(2**18)))
    assert frames[0].shape == (256, 256)
    for change in (
        {"num_rx": 10**9},
        {"noise_std": [1] * 5},
        {"settings": {"max_iterations": 2000}},
    ):
        with pytest.raises(InputError, match=r"limit|from 1 to"):
            decode(wire.pack(1, {**large, **change}))
