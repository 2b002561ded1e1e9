"""What the full-resolution samples around a packet tell: DC, level, noise, and what adjoins it.

None of it reaches an estimator, except the noise level and which samples to leave out.
"""

from typing import NamedTuple

import numpy as np

from hil_receiver.link.operating_point import Level, chain_powers, stuck_chains
from hil_receiver.link.packets.fit import Match, Projection, energy
from hil_receiver.link.packets.sync import PacketSynchroniser
from hil_receiver.support.array_types import ComplexArray, RealArray

NEIGHBOURS = 16  # samples on each side of a packet, whose power shows whether something is there
_BUSY = 2.0  # times the noise power; noise alone reaches it on one chain once in a thousand packets
_UNLIKE_DC = 0.1  # of a constant's energy; if the waveform leaves less, DC is taken from the block


class Survey(NamedTuple):
    """`samples` are less their DC, and `paths` is the packet's fit to them.

    busy  whether something else is sent just before the packet, and just after it
    """

    samples: ComplexArray
    paths: Projection
    level: Level
    busy: tuple[bool, bool]


def survey(
    synchroniser: PacketSynchroniser, centred: ComplexArray, present: slice, match: Match
) -> Survey:
    """Measure a packet in samples [chains, n] that are zeros outside `present`."""
    samples = _less_dc(synchroniser, centred, present, match)
    paths, waveform = synchroniser.paths(samples, match), synchroniser.waveform
    count = paths.samples.shape[1]
    # Only these samples are clear of whatever comes before and after.
    first = max(match.num_taps - 1, present.start - match.first)
    inner = slice(first, min(waveform.length, present.stop - match.first))
    residual = paths.residual[:, inner]
    spare = residual.shape[1] - energy(paths.basis[:, inner])
    noise = chain_powers(residual) * residual.shape[1] / spare
    energies = chain_powers(paths.fitted) * count - energy(paths.basis) * noise
    level = Level.of_powers(energies / waveform.span + noise, noise, spare, count)
    before = samples[:, match.first - NEIGHBOURS : match.first]
    after = samples[:, match.first + count :][:, :NEIGHBOURS]
    return Survey(samples, paths, level, (_is_busy(before, noise), _is_busy(after, noise)))


def _less_dc(
    synchroniser: PacketSynchroniser, centred: ComplexArray, present: slice, match: Match
) -> ComplexArray:
    """Fit DC along with the packet, as it may differ from the mean of a long stretch."""
    ones = np.zeros((1, centred.shape[1]), complex)
    ones[:, present] = 1
    unlike = synchroniser.paths(ones, match).residual[0]
    samples = centred.copy()
    if energy(unlike) > _UNLIKE_DC * len(unlike):
        dc = synchroniser.paths(centred, match).residual @ unlike.conj() / energy(unlike)
        samples[:, present] -= dc[:, None]
    samples[stuck_chains(centred[:, present])] = 0
    return samples


def _is_busy(samples: ComplexArray, noise: RealArray) -> bool:
    live = noise > 0
    return bool(live.any() and (chain_powers(samples)[live] / noise[live]).mean() > _BUSY)
