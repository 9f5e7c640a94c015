"""Peak modulation and MPX power: read in each frame, judged over the last minute."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from fmwatch.dsp.baseband import Baseband
from fmwatch.dsp.quality import Quality
from fmwatch.dsp.tools import Array, db, moving_max, moving_mean, quantile, rows_of, taper
from fmwatch.measurement import FULL_DEVIATION_HZ, PeakModulation, Reading

SLOT_S = 0.005
RANK = 11  # peaks of frequent recurrence: the 11th highest slot
WINDOW_S = 60.0
_REFERENCE_POWER = (19_000 / FULL_DEVIATION_HZ * 100) ** 2 / 2  # 0 dBr of ITU-R BS.412
_ALWAYS_HZ = 60e3  # passed even where empty; above it, empty bands would add only noise
_BETWEEN_SAMPLES_PCT = 5.0  # the most that a peak can stand above its nearest sample
_CANDIDATES, _KEPT = 1024, 256
_METER_PCT = 0.2  # the meter's own error on a noiseless signal
_LEAST_CLICK_PCT = 1.5

_REACH = 8
_TAPS = np.arange(-_REACH, _REACH + 1)


def _lowpass(distance: Array, cutoff: float) -> Array:
    return 2 * cutoff * np.sinc(2 * cutoff * distance) * np.cos(np.pi * distance / (2 * _REACH + 2)) ** 4


_INTERPOLATOR = _lowpass(_TAPS[:, None] - np.linspace(-0.5, 0.5, 9), 0.5).astype(np.float32)
# What lies above 140 kHz or so, at each sample near a peak. A transmitter sends nothing there.
_CLICK_FILTER = np.column_stack(
    [np.roll(np.pad(_lowpass(_TAPS, 0.16) * (-1.0) ** _TAPS, 4), shift) for shift in range(-4, 5)]
).astype(np.float32)


@dataclass(frozen=True)
class FramePeaks:
    slots_pct: Array  # the highest slots
    peaks_pct: Array  # the highest single peaks
    noise_pct: float  # RMS, on each of them
    error_pct: float  # from everything but noise
    power: float  # mean square of the baseband
    duration_s: float


def read_peaks(
    baseband: Baseband, spectrum: Array, quality: Quality, center_pct: float, error_pct: float
) -> FramePeaks:
    """Also tells `baseband` to distrust any peak that turns out to be a click."""
    occupied = moving_mean(spectrum, 9) > 2 * quality.noise + 2 * moving_mean(quality.disturbance, 9) + 1e-7
    gain = moving_mean(moving_mean(moving_max(occupied | (baseband.frequency_hz < _ALWAYS_HZ), 51), 17), 17)
    gain *= taper(baseband.frequency_hz - baseband.frequency_hz[-35], 4_000)
    signal = baseband.filtered(gain)
    signal -= np.float32(center_pct)
    fresh, slot = baseband.fresh, round(SLOT_S * baseband.rate_hz)
    size = np.zeros(-(-(fresh.stop - fresh.start) // slot) * slot, np.float32)
    np.abs(signal[fresh], out=size[: fresh.stop - fresh.start])
    row_power = np.einsum("ij,ij->i", *[signal[fresh].reshape(-1, baseband.row_size)] * 2) / baseband.row_size
    first_row = fresh.start // baseband.row_size
    for row in np.flatnonzero(~baseband.good_rows[first_row:-first_row]):
        size[row * baseband.row_size : (row + 1) * baseband.row_size] = 0

    at = _candidates(size, slot)
    clicks = np.abs(
        rows_of(baseband.unfiltered_pct, len(_CLICK_FILTER), 1)[at + fresh.start - _REACH - 4] @ _CLICK_FILTER
    )
    clicks = clicks.max(axis=1)
    is_click = clicks > 3.5 * quantile(clicks) + _LEAST_CLICK_PCT
    if is_click.any():
        baseband.distrust((at[is_click] + fresh.start) / baseband.rate_hz)
    at = at[baseband.good_rows[(at + fresh.start) // baseband.row_size]]
    peaks = np.abs(rows_of(signal, len(_TAPS), 1)[at + fresh.start - _REACH] @ _INTERPOLATOR).max(axis=1)
    slots = np.zeros(len(size) // slot, np.float32)
    np.maximum.at(slots, at // slot, peaks)

    good = baseband.good_rows[first_row:-first_row]
    noise, disturbance = (
        float(np.sqrt(np.dot(each, gain**2) / 2)) for each in (quality.noise, quality.disturbance)
    )
    return FramePeaks(
        np.sort(slots[slots > 0])[-RANK:],
        np.sort(peaks)[-_KEPT:].copy(),
        noise,
        _METER_PCT + error_pct + 4 * disturbance + 25 * quality.ripple,
        max(float(row_power[good if good.any() else ~good].mean()) - noise**2, 0),
        len(row_power) * baseband.row_size / baseband.rate_hz,
    )


def _candidates(size: Array, slot: int) -> Array:
    """Each slot's highest sample, and the other crests that interpolation could lift near the top."""
    highest = size.reshape(-1, slot).argmax(axis=1) + np.arange(0, len(size), slot)
    at = np.flatnonzero(size[1:-1] > max(quantile(size[highest], 0.8) - _BETWEEN_SAMPLES_PCT, 0)) + 1
    at = at[(size[at] >= size[at - 1]) & (size[at] > size[at + 1])]
    if len(at) > _CANDIDATES:
        crest = size[at] + (size[at + 1] - size[at - 1]) ** 2 / (
            8 * (2 * size[at] - size[at + 1] - size[at - 1]) + 1e-6
        )
        at = at[np.argpartition(crest, -_CANDIDATES)[-_CANDIDATES:]]
    return np.union1d(at, highest)


class Minute:
    """The last minute's peaks and power."""

    def __init__(self) -> None:
        self._frames: deque[tuple[float, FramePeaks, Reading]] = deque()

    def add(self, time_s: float, peaks: FramePeaks, subcarrier_sum_pct: Reading) -> None:
        self._frames.append((time_s, peaks, subcarrier_sum_pct))
        while self._frames[0][0] <= time_s - WINDOW_S:
            self._frames.popleft()

    def mpx_power_dbr(self) -> float:
        energy = sum(peaks.power * peaks.duration_s for _, peaks, _ in self._frames)
        return db(energy / sum(peaks.duration_s for _, peaks, _ in self._frames) / _REFERENCE_POWER)

    def peak_modulation(self) -> PeakModulation | None:
        slots = np.sort(np.concatenate([peaks.slots_pct for _, peaks, _ in self._frames]))
        if len(slots) < RANK:
            return None
        seen = float(slots[-RANK])
        top = [frame for frame in self._frames if len(frame[1].slots_pct) and frame[1].slots_pct[-1] >= seen]
        noise = max(peaks.noise_pct for _, peaks, _ in top)
        lift = _noise_lift(np.concatenate([peaks.peaks_pct for _, peaks, _ in self._frames]), seen, noise)
        error = max(peaks.error_pct for _, peaks, _ in top) + 0.9 * noise + 0.35 * lift
        return PeakModulation(Reading(seen - lift, error), max(total for _, _, total in top))


def _noise_lift(peaks_pct: Array, seen_pct: float, noise_pct: float) -> float:
    """How far noise raised the judged peak, from how far the same noise again would raise it.

    Both depend on how many peaks crowd the top: few in music, thousands on a tone. The square law
    between them is a fit to simulated music, speech, tones and silence.
    """
    distance = (peaks_pct[peaks_pct > seen_pct - 4 * noise_pct] - seen_pct) / np.float32(noise_pct + 1e-9)
    steps = np.linspace(0, 2, 9, dtype=np.float32)
    above = (0.5 + 0.5 * np.tanh(0.85 * (distance - steps[:, None]))).sum(axis=1)  # near the normal law
    second = float(np.interp(-np.count_nonzero(distance >= 0), -above, steps))
    return noise_pct * min(1.65 * second**2, 4.0)
