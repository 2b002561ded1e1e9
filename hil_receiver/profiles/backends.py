"""What is known of each radio back end before it is opened."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BackendTraits:
    """The defaults assume the least, as they must for a user's own back end.

    needs_carrier   it has no carrier unless the profile gives one
    needs_preamble  its captures start anywhere in the frame
    needs_libiio    it is driven through pyadi-iio and libiio
    may_use_seed    the seed may change its samples, as it does in a simulation
    adc_bits        the resolution of its samples, where its settings do not tell
    """

    needs_carrier: bool = False
    needs_preamble: bool = False
    needs_libiio: bool = False
    may_use_seed: bool = True
    adc_bits: int | None = None


DEFAULT_BACKEND = "pluto"
_TRAITS = {
    "pluto": BackendTraits(
        needs_carrier=True, needs_preamble=True, needs_libiio=True, may_use_seed=False, adc_bits=12
    ),
    "gnuradio": BackendTraits(may_use_seed=False),
}


def backend_traits(name: object) -> BackendTraits:
    return _TRAITS.get(str(name), BackendTraits())
