"""HD Radio: finds the digital sidebands, reads their power, and averages the spectrum for their mask."""

from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy import fft

from fmwatch.dsp.channel import FLAT_HZ, Channel
from fmwatch.dsp.framing import RESOLUTION_HZ
from fmwatch.dsp.spectrum import Spectrum
from fmwatch.dsp.tools import HANN_NOISE_BINS, Array, db, db_array, hann, power_of, quantile, rows_of
from fmwatch.measurement import HD_AVERAGE_S, HdSidebands, Reading

OUTER_HZ = 198_400.0
_INNER_HZ = (129_360.0, 122_460.0, 115_550.0, 101_740.0)  # no extended partitions, then 1, 2 or 4 of them
_CLEAR_TO_HZ = 145e3  # a station on the next channel hardly reaches this far in
_LEAST = 10 ** (-36 / 10)  # a sideband's power: 13 dB under the weakest that is licensed
_STEP_HZ, _GUARD_HZ = 4_000.0, 1_200.0  # an edge is judged from this much spectrum, this far either side
_SHARP = 3.0  # a rise within a few kilohertz that no FM signal has
_MOST_TILT = 10.0  # across a sideband, from multipath


@dataclass(frozen=True)
class Sideband:
    side: int  # -1 or 1
    inner_hz: float
    clear_hz: float  # how far out it is seen alone; short of its end under a neighbour or the capture's edge

    @property
    def band_hz(self) -> tuple[float, float]:
        low_hz, high_hz = sorted(
            (self.side * (self.inner_hz - _GUARD_HZ), self.side * (OUTER_HZ + 2 * _GUARD_HZ))
        )
        return low_hz, high_hz


def _between(spectrum: Spectrum, side: int, inner_hz: float, outer_hz: float) -> slice:
    return spectrum.bins(*sorted((side * inner_hz, side * outer_hz)))


def find_sidebands(spectrum: Spectrum, envelope_variance: float) -> tuple[Sideband, ...]:
    """OFDM is flat and ends like a wall: at 198 kHz or, where that is hidden, at its inner edge."""
    found = [each for side in (-1, 1) if (each := _find(spectrum, side))]
    whole = any(each.clear_hz == OUTER_HZ for each in found)
    narrow = min(-spectrum.span_hz[0], spectrum.span_hz[1]) < 200e3
    walled = len(found) == 2 and (narrow or all(each.inner_hz > _INNER_HZ[-1] for each in found))
    # An overmodulated skirt can be flat and walled too, but only OFDM of power p shakes the envelope by 2 p.
    plateaus = (spectrum.power[_between(spectrum, each.side, 132e3, each.clear_hz)] for each in found)
    shaken = envelope_variance > sum(quantile(each, 0.2) * len(each) for each in plateaus)
    return tuple(found) if shaken and (whole or walled) else ()


def _find(spectrum: Spectrum, side: int) -> Sideband | None:
    def level(inner_hz: float, outer_hz: float) -> float:
        power = spectrum.power[_between(spectrum, side, inner_hz, outer_hz)]
        return float(power.mean()) if len(power) else np.inf

    def across(edge_hz: float) -> tuple[float, float]:
        near_hz, far_hz = _GUARD_HZ, _GUARD_HZ + _STEP_HZ
        return level(edge_hz - far_hz, edge_hz - near_hz), level(edge_hz + near_hz, edge_hz + far_hz)

    def is_flat(to_hz: float) -> bool:
        # Medians, so that a spur on the sideband does not hide it, and a comb of lines is not taken for it.
        power = spectrum.power[_between(spectrum, side, 132e3, to_hz)]
        cells = np.sort(rows_of(power, 9, 9), axis=1)
        middle = cells[:, 4]
        even = quantile(cells[:, 1] / (cells[:, 7] + 1e-30)) > 0.25
        return bool(even and middle.max() < _MOST_TILT * middle.min() and middle.min() > 2 * spectrum.floor)

    reach_hz = side * spectrum.span_hz[side > 0]
    if reach_hz < 140e3:
        return None
    near = quantile(spectrum.power[_between(spectrum, side, 132e3, min(_CLEAR_TO_HZ, reach_hz))])
    if near * (OUTER_HZ - _INNER_HZ[0]) / spectrum.bin_hz < _LEAST or near < 2 * spectrum.floor:
        return None
    if reach_hz > 195e3 and level(175e3, 190e3) * _MOST_TILT < near:  # the usual case: an analog skirt
        return None
    inside, outside = across(OUTER_HZ)
    whole = reach_hz > 195e3 and inside > _SHARP * outside and is_flat(196e3)
    # The analog skirt only falls, so the sideband begins where the spectrum steps up.
    edges = [across(edge_hz) for edge_hz in _INNER_HZ]
    steps = [(outer - inner) / near for inner, outer in edges]
    inner_hz = _INNER_HZ[int(np.argmax(steps))] if max(steps) > 0.3 else _INNER_HZ[-1]
    if whole:
        return Sideband(side, inner_hz, OUTER_HZ)
    clear_hz = min(_CLEAR_TO_HZ, reach_hz)
    inner, outer = edges[int(np.argmax(steps))]
    return Sideband(side, inner_hz, clear_hz) if outer > 2 * inner and is_flat(clear_hz) else None


class HdAverage:
    def __init__(self) -> None:
        self._frames: deque[tuple[Array, float]] = deque()
        self._sum: Array = np.zeros(0)
        self._seconds = self._first_hz = 0.0

    def add(
        self, sidebands: tuple[Sideband, ...], spectrum: Spectrum, digital: Array, duration_s: float
    ) -> HdSidebands:
        """`digital` is the spectrum's power without the analog skirt."""
        if len(self._sum) != len(digital) or abs(spectrum.offset_hz[0] - self._first_hz) > spectrum.bin_hz:
            self._frames.clear()
            self._sum, self._seconds, self._first_hz = (
                np.zeros(len(digital)),
                0.0,
                float(spectrum.offset_hz[0]),
            )
        self._frames.append(((digital * duration_s).astype(np.float32), duration_s))
        self._sum += self._frames[-1][0]
        self._seconds += duration_s
        while self._seconds - self._frames[0][1] >= HD_AVERAGE_S:
            energy, seconds = self._frames.popleft()
            self._sum -= energy
            self._seconds -= seconds
        average = self._sum / self._seconds
        averages = spectrum.averages * self._seconds / duration_s
        levels = {each.side: _level(each, spectrum, average, averages) for each in sidebands}
        for each in sidebands:
            if each.clear_hz < OUTER_HZ:
                average[_between(spectrum, each.side, each.clear_hz, 330e3)] = 0
        return HdSidebands(
            levels.get(-1),
            levels.get(1),
            tuple(each.band_hz for each in sidebands),
            db_array(average * (RESOLUTION_HZ / spectrum.bin_hz)).astype(np.float32),
            self._seconds,
            4 * 4.34 / float(np.sqrt(averages)),
        )


def without_analog(
    spectrum: Spectrum, wide: Channel, analog: Channel, good_rows: Array, middle_hz: float
) -> Array:
    """The spectrum's power, with the restored analog signal subtracted wherever it had been cut off."""
    geometry = wide.geometry
    rows = np.flatnonzero(good_rows[2:-3] & good_rows[3:-2]) + 2
    if analog is wide or not len(rows):
        return spectrum.power
    channel_hz = spectrum.offset_hz + spectrum.carrier_hz - middle_hz
    own_hz = (np.arange(geometry.channel_size) - geometry.channel_size // 2) * spectrum.bin_hz
    scale = spectrum.correction / (HANN_NOISE_BINS * spectrum.carrier_power)

    whole, own = (rows_of(each.samples, len(own_hz), geometry.channel_hop) for each in (wide, analog))
    sums = np.zeros((2, len(own_hz)))
    for part in np.array_split(rows, -(-len(rows) // 64)):
        for total, samples in zip(sums, (whole[part] - own[part], own[part]), strict=True):
            total += len(part) * power_of(fft.fft(samples * hann(len(own_hz)), overwrite_x=True))
    digital, skirt = (
        np.interp(channel_hz, own_hz, fft.fftshift(each), 0, 0) * scale / len(rows) for each in sums
    )

    cut = (channel_hz < analog.edges_hz[0]) | (channel_hz > analog.edges_hz[1])
    result = np.where(cut, digital, spectrum.power)
    # Past the wide channel's flat part only powers can be subtracted, so leave room for their error.
    far = np.abs(channel_hz) > FLAT_HZ
    result[far] = np.maximum(spectrum.power - 2 * skirt, spectrum.floor)[far]
    return result


def is_digital(sidebands: tuple[Sideband, ...], spectrum: Spectrum, digital: Array) -> bool:
    """False where taking the analog signal out has taken the supposed sidebands with it."""
    bands = [_between(spectrum, each.side, _INNER_HZ[0], each.clear_hz) for each in sidebands]
    return any(digital[bins].sum() > 0.4 * spectrum.power[bins].sum() for bins in bands)


def _level(sideband: Sideband, spectrum: Spectrum, power: Array, averages: float) -> Reading:
    bins = _between(spectrum, sideband.side, sideband.inner_hz + _GUARD_HZ, sideband.clear_hz - _GUARD_HZ)
    seen = power[bins]
    seen = np.minimum(seen, 4 * quantile(seen))  # a spur on the sideband is not digital power
    density = max(float(seen.mean()) - spectrum.floor, 1e-20)
    error_db = float(spectrum.error_db[bins].max()) + 3 * 4.34 * np.sqrt(2 / (averages * len(seen)))
    error_db += 0.1 + (0 if sideband.clear_hz == OUTER_HZ else 1.5) + 2 * min(spectrum.floor / density, 1)
    return Reading(db(density * (OUTER_HZ - sideband.inner_hz) / spectrum.bin_hz), float(error_db))
