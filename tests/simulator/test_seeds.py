import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from simulator.seeds import generator

WORDS = st.integers(0, 2**32 - 1) | st.integers(0, 1100)


@settings(derandomize=True, deadline=None)
@given(WORDS | st.integers(0, 2**63), WORDS, WORDS | st.integers(0, 2**53), st.integers(0, 3))
def test_a_frames_generator_is_numpys_own(seed, stream, index, user):
    key = [seed, stream, index, user] if user else [seed, stream, index]
    found = generator(seed, stream, index, user)
    assert found.bit_generator.state == np.random.default_rng(key).bit_generator.state
