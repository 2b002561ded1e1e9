"""The link's inner loops, compiled. Importing this loads Numba, so callers wait until they must.

Samples are C-contiguous complex64, times are in samples, and frequencies in cycles per sample.
"""

import cmath
import math

import numpy as np

from hil_receiver.support.array_types import ComplexArray, IntArray, RealArray
from hil_receiver.support.compiled import compiled, inlined, subroutine

LockTiming = tuple[float, float, float, RealArray, RealArray]  # see `Lock.timing`

_WORDS_AT_A_TIME = 256  # few enough to stay in the fastest cache
_CLOCK_PRIOR = 1e-4  # the spread of clock offsets; it steadies the fit in a short or noisy frame
_LARGEST_DRIFT = 1e-3  # twenty times what two crystals differ by; more is a failed fit
_LINEAR_DELAY = 0.06  # of an anchor's symbol: the timing error that a fit is trusted up to
_MOST_FINAL_PASSES = 5  # a fit that has not settled by then is only following noise
_COHERENT = 0.6  # the mean resultant of an entry's phases above which its offsets are cancelled


@compiled
def add_noise(parts: RealArray, key: np.uint64, quantiles: RealArray, std: np.float32) -> None:
    """Add std·quantiles[draw] to each part, with four 16-bit draws from each word of SplitMix64."""
    words = np.empty(_WORDS_AT_A_TIME, np.uint64)
    draws = words.view(np.uint16)
    for first in range(0, len(parts), len(draws)):
        for k in range(len(words)):
            word = key + np.uint64(first // 4 + k) * np.uint64(0x9E3779B97F4A7C15)
            word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            words[k] = word ^ (word >> np.uint64(31))
        piece = parts[first : first + len(draws)]
        for n in range(len(piece)):
            piece[n] += std * quantiles[draws[n]]


@compiled
def less_dc(samples: ComplexArray) -> ComplexArray:
    """Return [chains, n] less each chain's mean."""
    centred = np.empty(samples.shape, np.complex64)
    for chain in range(len(samples)):
        row, real, imag = samples[chain], np.float32(0), np.float32(0)
        for n in range(len(row)):
            real, imag = real + row[n].real, imag + row[n].imag
        mean = np.complex64(complex(real / len(row), imag / len(row)))
        for n in range(len(row)):
            centred[chain, n] = row[n] - mean
    return centred


@compiled
def signs(parts: RealArray) -> RealArray:
    """`quantize` in one pass, for a whole capture."""
    taken = np.empty(len(parts), np.float32)
    for n in range(len(parts)):
        taken[n] = np.float32(1) if parts[n] >= 0 else np.float32(-1)
    return taken


@compiled
def half_symbol_sums(
    samples: ComplexArray, first: int, template: ComplexArray, half: int
) -> ComplexArray:
    """Return Σ samples·template over each run of `half` from `first`."""
    sums = np.empty((len(samples), len(template) // half), np.complex64)
    for chain in range(len(samples)):
        row = samples[chain, first:]
        for k in range(len(template) // half):
            total = np.complex64(0)
            for m in range(half):
                n = np.uint64(k * half + m)  # unsigned, so that no wrap-round is tested
                total += row[n] * template[n]
            sums[chain, k] = total
    return sums


@compiled
def symbol_steps(halves: ComplexArray, size: int) -> ComplexArray:
    """Return Σ_chains y[k + 2]·conj(y[k]), padded to `size`; y is a symbol's sum, every half."""
    steps = np.zeros(size, np.complex64)
    for chain in range(len(halves)):
        row = halves[chain]
        for k in range(len(row) - 3):
            steps[k] += (row[k + 2] + row[k + 3]) * (row[k] + row[k + 1]).conjugate()
    return steps


@compiled
def normalised_match(match: ComplexArray, steps: ComplexArray, length: int) -> RealArray:
    """Return |match|² over the energy of the `length` steps under the template at each place."""
    under = np.empty(len(match))
    energy = most = 0.0
    for k in range(length - 1):
        energy += _power(steps[k])
    for k in range(len(match)):
        energy += _power(steps[k + length - 1])
        under[k], most = max(energy, 0.0), max(most, energy)
        energy -= _power(steps[k])
    for k in range(len(match)):
        under[k] = _power(match[k]) / (under[k] + 1e-6 * most + 1e-60)
    return under


@compiled
def peak_frequency(spectra: ComplexArray) -> float:
    """Return the vertex of a parabola through the peak of Σ_chains |spectra|², from −½ to ½."""
    size = spectra.shape[1]
    power = np.zeros(size)
    for chain in range(len(spectra)):
        for k in range(size):
            power[k] += _power(spectra[chain, k])
    peak, at = 0, 0.0
    for k in range(size):
        if power[k] > at:
            peak, at = k, power[k]
    before, after = power[peak - 1], power[(peak + 1) % size]
    if not 2 * at > before + after:
        return 0.0
    return ((peak + (after - before) / (2 * (2 * at - before - after))) / size + 0.5) % 1 - 0.5


@compiled
def tone_share(halves: ComplexArray, cycles: float, gains: ComplexArray) -> float:
    """Return the share of energy in a tone of `cycles` per half symbol. Add each chain's gain.

    The share is |Σ y|² / (N·Σ|y|²) over the N symbols y of the best chain.
    """
    chains, count = halves.shape
    energies = np.zeros(chains)
    step, most, share = _phasor(-2 * math.pi * cycles), 0.0, 0.0
    for chain in range(chains):
        phasor = 1 + 0j
        for k in range(0, count, 2):
            symbol = (halves[chain, k] + halves[chain, k + 1] * step) * phasor
            phasor *= step * step
            gains[chain] += symbol
            energies[chain] += _power(symbol) * count / 2
        most = max(most, energies[chain])
    for chain in range(chains):
        share = max(share, _power(gains[chain]) / (energies[chain] + 1e-3 * most + 1e-60))
    return share


@compiled
def fit_timing(
    samples: ComplexArray,
    start: float,
    frequency: float,
    leading: int,
    anchors: tuple[RealArray, RealArray, RealArray, float],
    results: tuple[RealArray, ComplexArray],
) -> tuple[bool, float, float, tuple[float, float], float, float]:
    """Fit a line, delay = start + drift·time, to the anchors, from the `leading` ones outwards.

    An anchor's delay is linear only within a fraction of a symbol, so each pass goes only as far as
    the last fit is certain to that, and the last repeats until it settles. Return whether the frame
    fits in the samples, start, drift, the drift without its prior and the standard error of that,
    the variance of an anchor's phase, and the largest running sum of the delays' residuals in
    standard deviations of their total. `results` get each anchor's time and gain.
    """
    firsts, filters, energies, delay_to_phase_variance = anchors
    total, length = filters.shape[0], filters.shape[2]
    middle, tolerance = (length - 1) / 2, _LINEAR_DELAY * (firsts[1] - firsts[0]) / 16
    mixer, window = np.empty((2, length + 1), np.float32), np.empty((2, length + 1), np.float32)
    phasor, step = 1 + 0j, _phasor(-2 * math.pi * frequency)
    for m in range(length + 1):
        mixer[0, m], mixer[1, m] = phasor.real, phasor.imag
        phasor *= step
    (times, gains), delays, slips = results, np.empty(total), np.empty(total, np.complex128)
    count, final_passes, drift, variance = leading, 0, 0.0, 0.0
    while True:
        signal = received = power = 0.0
        for k in range(count):
            first = firsts[k] + start + drift * (firsts[k] + middle)
            if not (first >= 0 and first + length + 1 < len(samples)):
                return False, start, drift, (0.0, 0.0), variance, 0.0
            whole = int(first)
            gain, slips[k], energy = _read_anchor(
                samples[whole:], np.float32(first - whole), mixer, filters[k], window
            )
            times[k], gains[k] = first + middle, gain
            if k < leading:
                power += (_power(gain) + 1e-30) / leading
                signal += (_power(gain) + 1e-30) * energies[k]
                received += energy
        for k in range(count):
            delays[k] = (slips[k] * gains[k].conjugate()).real / power + times[k] - middle
            delays[k] -= firsts[k]
        variance = max(received - signal, 0.0) / (2 * signal * (length + 1)) + 1e-8
        delay_variance = variance * delay_to_phase_variance
        ridge = delay_variance / _CLOCK_PRIOR**2
        centre, mean, slope, spread = _fit_line(firsts[:count], delays[:count], ridge)
        slope = min(max(slope, -_LARGEST_DRIFT), _LARGEST_DRIFT)
        moved = mean - slope * (centre + middle) - start
        moved = max(abs(moved), abs(moved + (slope - drift) * firsts[count - 1]))
        start, drift = mean - slope * (centre + middle), slope
        if count == total:
            final_passes += 1
            if moved < tolerance / 3 or final_passes == _MOST_FINAL_PASSES:
                break
        else:
            reach = centre + tolerance * math.sqrt((spread + ridge) / delay_variance)
            reach = min(max(reach, 1.5 * firsts[count - 1]), 8 * firsts[count - 1])
            count += 1
            while count < total and firsts[count] < reach:
                count += 1
    centre, mean, slope, spread = _fit_line(firsts, delays, 0.0)
    running = excursion = scatter = 0.0
    for k in range(total):
        scatter += (delays[k] - mean - slope * (firsts[k] - centre)) ** 2 / (total - 2)
        gains[k] *= _phasor(-2 * math.pi * frequency * int(times[k] - middle + 1e-9))
        running += delays[k] - start - drift * (firsts[k] + middle)
        excursion = max(excursion, abs(running))
    excursion /= math.sqrt(total * (delay_variance + (tolerance / 2) ** 2))
    measured = (slope, math.sqrt(scatter / spread))
    return True, start, drift, measured, variance, excursion


@inlined
def _read_anchor(
    samples: ComplexArray, late: np.float32, mixer: RealArray, filters: RealArray, window: RealArray
) -> tuple[complex, complex, float]:
    """Return both filters' outputs, `late` of a sample after the first one, and the energy."""
    energy = a = b = c = d = np.float32(0)
    for m in range(mixer.shape[1]):
        x, y = samples[m].real, samples[m].imag
        window[0, m] = x * mixer[0, m] - y * mixer[1, m]
        window[1, m] = x * mixer[1, m] + y * mixer[0, m]
        energy += x * x + y * y
    for m in range(filters.shape[1]):
        x = window[0, m] + late * (window[0, m + 1] - window[0, m])
        y = window[1, m] + late * (window[1, m + 1] - window[1, m])
        a += x * filters[0, m] - y * filters[1, m]
        b += x * filters[1, m] + y * filters[0, m]
        c += x * filters[2, m] - y * filters[3, m]
        d += x * filters[3, m] + y * filters[2, m]
    return complex(float(a), float(b)), complex(float(c), float(d)), float(energy)


@compiled
def fit_phase(
    all_times: RealArray,
    gains: ComplexArray,
    leading: int,
    present: float,
    variance: float,
    rows: RealArray,
) -> tuple[int, float, float, float]:
    """Fit the anchors' phases with a line, and a random walk about it.

    The four `rows` get each anchor's strength against the `leading` ones; and the times, phases and
    smoothed phases less the line's slope of those that were heard. Return how many were heard, that
    slope, the weakest strength, and the largest phase step.
    """
    total = len(gains)
    strengths, usual, top, second = rows[0], 1e-30, 0.0, 0.0
    for k in range(leading):
        usual += abs(gains[k]) / leading
    for k in range(total):
        strengths[k] = abs(gains[k]) / usual
        top, second = max(top, strengths[k]), max(second, min(top, strengths[k]))
    times, angles = rows[1], rows[2]
    count, last, angle, weakest, largest_step = 0, 1 + 0j, 0.0, 1.0, 0.0
    for k in range(total):
        weakest = min(weakest, strengths[k])
        if not strengths[k] < min(present, second):  # interference hides some
            step = cmath.phase(gains[k] * last.conjugate())
            largest_step = max(largest_step, abs(step) if count else 0.0)
            last, angle = gains[k], angle + step
            times[count], angles[count] = all_times[k], angle
            count += 1
    times, angles, phases = times[:count], angles[:count], rows[3][:count]
    centre, mean, slope, _ = _fit_line(times, angles, 0.0)
    for k in range(count):
        phases[k] = angles[k] - mean - slope * (times[k] - centre)
    _smooth(times, phases, variance)
    for k in range(count):
        phases[k] += mean - slope * centre
    return count, slope, weakest, largest_step


@subroutine
def _smooth(times: RealArray, wander: RealArray, variance: float) -> None:
    """Replace noisy values by the random walk under them (Rauch, Tung and Striebel's smoother)."""
    count, power = len(wander), 0.0
    for k in range(count):
        power += wander[k] ** 2 / count
    # About its own trend line, a walk of rate q over a time T has variance q·T/15.
    rate = 15 * (power - variance) / (times[-1] - times[0])
    if not rate > 0:
        for k in range(count):
            wander[k] = 0.0
        return
    spreads = np.empty(count)
    spreads[0] = variance
    for k in range(1, count):
        predicted = spreads[k - 1] + rate * (times[k] - times[k - 1])
        gain = predicted / (predicted + variance)
        wander[k], spreads[k] = wander[k - 1] + gain * (wander[k] - wander[k - 1]), gain * variance
    for k in range(count - 2, -1, -1):
        predicted = spreads[k] + rate * (times[k + 1] - times[k])
        wander[k] += spreads[k] / predicted * (wander[k + 1] - wander[k])


@compiled
def read_centres(samples: ComplexArray, symbols: IntArray, timing: LockTiming) -> ComplexArray:
    """See `Lock.read`."""
    start, spacing, frequency, times, phases = timing
    values = np.empty((len(samples), len(symbols)), np.complex128)
    step, knot = _phasor(2 * math.pi * frequency), 0
    for k in range(len(symbols)):
        centre = start + spacing * symbols[k]
        at = min(max(int(centre + 0.5), 1), samples.shape[1] - 2)
        late = min(max(centre - at, -1.0), 1.0)
        knot, phase = _phase_at(at, knot, frequency, times, phases)
        undo = _phasor(-phase)
        before, after = late * (late - 1) / 2 * step, late * (late + 1) / 2 * step.conjugate()
        for chain in range(len(samples)):
            near = samples[chain, at - 1] * before + samples[chain, at + 1] * after
            values[chain, k] = (samples[chain, at] * (1 - late * late) + near) * undo
    return values


def place_slots(
    symbols: IntArray, scrambler_phases: RealArray, length: int, timing: LockTiming
) -> tuple[IntArray, RealArray]:
    """Return the sample nearest to each symbol among `length`, and its phase from 0 to 2π."""
    angles = np.empty(len(symbols), np.float32)
    return _place_slots(symbols, scrambler_phases, length, timing, angles), angles


@compiled
def _place_slots(
    symbols: IntArray,
    scrambler_phases: RealArray,
    length: int,
    timing: LockTiming,
    angles: RealArray,
) -> IntArray:
    start, spacing, frequency, times, phases = timing
    indices = np.empty(len(symbols), np.int64)
    knot = 0
    for k in range(len(symbols)):
        indices[k] = min(max(int(start + spacing * symbols[k] + 0.5), 1), length - 2)
        knot, phase = _phase_at(indices[k], knot, frequency, times, phases)
        angles[k] = _wrapped(phase + scrambler_phases[k])
    return indices


@compiled
def restore_offsets(
    indices: IntArray, angles: RealArray, offsets: RealArray, columns: int, frequency: float
) -> None:
    """Move pilots [rows, pilots] by a sample, where the link's phase cancels their `offsets`.

    The blocks measure an entry well only if their phases ψ differ modulo 90°, which is when
    |Σ exp(j4ψ)| is small. The next sample has another phase, as the signal lies on a carrier. So
    where that sum is large, odd blocks move a sample on, and even ones back if that is better.
    """
    blocks, step = len(offsets) // columns, 2 * math.pi * frequency
    onward = _phasor(4 * step)
    for row in range(len(indices)):
        for column in range(columns):
            even = odd = 0j
            for block in range(blocks):
                pilot = block * columns + column
                phasor = _phasor(4 * (angles[row, pilot] + offsets[pilot]))
                even, odd = (even, odd + phasor) if block % 2 else (even + phasor, odd)
            now, one, both = (
                _power(even + odd),
                _power(even + odd * onward),
                _power(even * onward.conjugate() + odd * onward),
            )
            if now < (_COHERENT * blocks) ** 2 or min(one, both) > now / 2:
                continue
            for block in range(blocks):
                pilot, move = block * columns + column, 1 if block % 2 else -int(both < one)
                indices[row, pilot] += move
                angles[row, pilot] = _wrapped(angles[row, pilot] + move * step)


@inlined
def _phase_at(
    at: int, knot: int, frequency: float, times: RealArray, phases: RealArray
) -> tuple[int, float]:
    """Return the knot before sample `at`, searching on from `knot`, and the link's phase there."""
    while knot < len(times) - 2 and times[knot + 1] < at:
        knot += 1
    share = min(max((at - times[knot]) / (times[knot + 1] - times[knot]), 0.0), 1.0)
    wander = phases[knot] + share * (phases[knot + 1] - phases[knot])
    return knot, 2 * math.pi * frequency * at + wander


@inlined
def _fit_line(x: RealArray, y: RealArray, ridge: float) -> tuple[float, float, float, float]:
    """Return the means of x and y, the slope with `ridge` drawing it to zero, and Σ(x − mean)²."""
    centre = mean = spread = product = 0.0
    for k in range(len(x)):
        centre, mean = centre + x[k] / len(x), mean + y[k] / len(x)
    for k in range(len(x)):
        spread, product = spread + (x[k] - centre) ** 2, product + (x[k] - centre) * (y[k] - mean)
    return centre, mean, product / (spread + ridge), spread


@inlined
def _phasor(angle: float) -> complex:
    """Return exp(j·angle) within 1e-8, by a series at an eighth of the angle, squared thrice."""
    x = (angle - 2 * math.pi * np.rint(angle * (0.5 / math.pi))) * 0.125
    q = x * x
    cosine = 1 + q * (-1 / 2 + q * (1 / 24 + q * (-1 / 720 + q * (1 / 40320))))
    value = complex(cosine, x * (1 + q * (-1 / 6 + q * (1 / 120 + q * (-1 / 5040)))))
    for _ in range(3):
        value *= value
    return value


@inlined
def _wrapped(angle: float) -> float:
    return angle - 2 * math.pi * np.floor(angle * (0.5 / math.pi))


@inlined
def _power(value: complex) -> float:
    return np.float64(value.real) ** 2 + np.float64(value.imag) ** 2
