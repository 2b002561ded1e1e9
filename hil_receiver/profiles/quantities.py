"""The quantities that both a profile and an option can set, each with its range."""

from hil_receiver.adc import MAX_BITS
from hil_receiver.support.checks import MAX_ANTENNAS, MAX_PILOTS, MAX_TAPS
from hil_receiver.support.kinds import real, whole

ANTENNAS = whole(1, MAX_ANTENNAS)
BITS = whole(1, MAX_BITS)
PILOTS = whole(1, MAX_PILOTS)
ROOT = whole(1, 2**16 - 1)
SNR_DB = real(-100, 200)
TAPS = whole(1, MAX_TAPS)
