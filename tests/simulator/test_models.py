import numpy as np
import pytest

from hil_receiver.metrics import nuclear_norm_percentile
from simulator import open_channels
from simulator.channels.models import MODELS


@pytest.mark.parametrize(("model", "nyusims"), [("nyusim", 20.7), ("nyusim-800mhz", 31.4)])
def test_the_generator_has_nyusims_rank(model, nyusims):
    channels = open_channels(model)
    found = nuclear_norm_percentile(channels[k] for k in range(1000))
    assert found == pytest.approx(nyusims, rel=0.07)


@pytest.mark.parametrize("model", MODELS)
def test_channels_are_seeded_and_at_the_nominal_norm(model):
    first, again, other = (open_channels(model, 3, 12, seed=seed)[5] for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)
    assert np.linalg.norm(first) == pytest.approx(6)
