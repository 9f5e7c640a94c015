"""Finds RDS and RDS2 streams and reads their injection, with noise and overlapping signals taken out."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from fmwatch.dsp.baseband import Baseband
from fmwatch.dsp.quality import Quality
from fmwatch.dsp.tools import Array, hann, phasor, quantile
from fmwatch.measurement import Reading

RDS_HZ = 57_000.0
RDS2_HZ = (66_500.0, 71_250.0, 76_000.0)
HALF_WIDTH_HZ = 2_400.0
_BIT_RATE_HZ = 1_187.5
_SEARCH_HZ = 300.0  # three times the furthest that a pilot is followed
_TRACKING_S = 0.04


@dataclass(frozen=True)
class RdsCarrier:
    center_hz: float
    injection_pct: Reading
    other_power: float  # in its band and not RDS, squared percent
    symbols: Array  # the in-phase signal
    rate_hz: float


def may_hold_rds(frequency_hz: Array, spectrum: Array, center_hz: float) -> bool:
    """A quick look for biphase coding's two lobes with a null between."""
    offset_hz = frequency_hz - center_hz
    lobes = min(spectrum[np.abs(offset_hz - side * 1_100) < 400].mean() for side in (1, -1))
    return bool(lobes > 3 * spectrum[np.abs(offset_hz) < 130].mean())


def find_rds(baseband: Baseband, center_hz: float, quality: Quality, crest: float) -> RdsCarrier | None:
    """RDS lies on one axis of its carrier. The rest lies on both, so the difference is RDS alone."""
    band = baseband.band(center_hz, HALF_WIDTH_HZ, 700.0)
    values, time_s = band.values * band.good, band.time_s
    squared = values * values
    size = fft.next_fast_len(2 * len(values))
    lines, line_hz = np.abs(fft.fft(squared, size)), fft.fftfreq(size, 1 / band.rate_hz)
    offset_hz = line_hz[np.argmax(lines * (np.abs(line_hz) < 2 * _SEARCH_HZ))] / 2
    values *= phasor(-2 * np.pi * offset_hz * time_s)

    # Follow the axis in steps, since the stream may be unlocked or samples may have been lost.
    parts = max(round(len(values) / band.rate_hz / _TRACKING_S), 1)
    used = len(values) // parts * parts
    axis = (values[:used] ** 2).reshape(parts, -1).sum(axis=1)
    part_s = time_s[:used].reshape(parts, -1).mean(axis=1)
    values *= phasor(-np.interp(time_s, part_s, np.unwrap(np.angle(axis))) / 2)

    kept = values[band.good]
    if len(kept) < 64:
        return None
    other = 2 * float(np.mean(kept.imag**2))
    power = float(np.mean(kept.real**2)) - other / 2
    # The axis is fitted to the data, so noise alone shows about this much.
    chance = other * np.sqrt(parts / len(kept)) * 2
    if power < 2.5 * chance or not _has_bit_clock(values.real, band.rate_hz, power):
        return None
    injection = crest * float(np.sqrt(power))
    noise = np.sqrt((2 * power * other + other**2) / (0.6 * len(kept))) / (2 * power)
    lost = np.count_nonzero(np.diff(band.good)) / parts * 0.15  # the axis swings where samples were lost
    data = 0.004 * np.sqrt(2_000 / len(kept))  # the RMS of a short stretch depends on its bits
    share = 0.004 + data + 3 * noise + (chance / power) ** 2 + lost + 1.5 * quality.ripple
    reading = Reading(injection, injection * float(share))
    return RdsCarrier(band.center_hz + float(offset_hz), reading, other, values.real, band.rate_hz)


def _has_bit_clock(symbols: Array, rate_hz: float, power: float) -> bool:
    """Biphase symbols pulse at twice the bit rate and carry nothing at 0 Hz."""
    size = min(len(symbols), 256)
    rows = symbols[: len(symbols) // size * size].reshape(-1, size)
    clock = hann(size) * phasor(2 * np.pi * 2 * _BIT_RATE_HZ / rate_hz * np.arange(size))
    pulsing, steady = np.abs((rows * rows) @ clock), (rows @ hann(size)) ** 2
    return quantile(pulsing) > 0.12 * power and quantile(steady) < 0.3 * power
