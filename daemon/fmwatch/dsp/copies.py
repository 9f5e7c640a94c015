"""Finds emissions that carry the station's own modulation.

Multiplying the capture by the conjugate of the station's modulation, taken `order` times, folds every
such emission into a single line that holds its whole power. Order 1 is a copy of the signal. Order -1
is a receiver's image, and -3 and 5 are what clipping or overload make of a carrier. Order 0 is a bare line.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from fmwatch.dsp.channel import Channel
from fmwatch.dsp.spectrum import Spectrum
from fmwatch.dsp.tools import HANN_NOISE_BINS, Array, hann, local_median, phasor, taper
from fmwatch.iq import Raw, to_complex
from fmwatch.measurement import FULL_DEVIATION_HZ

RECEIVER_ORDERS = (-1, -3, 5)
NEAREST_HZ = 119.5e3  # closer than this, a line is the station's own modulation
_ROWS = 4  # 6 ms
_OVER_MEDIAN = 30.0  # noise alone reaches this once in 10^9 bins


@dataclass(frozen=True)
class Copy:
    order: int
    offset_hz: float
    power: float
    noise: float  # under the line


class Snippet:
    """A few milliseconds of the capture at a loud moment, with the station's phase during them."""

    def __init__(
        self, raw: Raw, channel: Channel, good_rows: Array, spectrum: Spectrum, offset_pct: float
    ) -> None:
        geometry = channel.geometry
        self._spectrum = spectrum
        coarse = channel.deviation_pct.reshape(len(good_rows), -1)[:, ::9]
        loudness = np.where(good_rows, coarse.var(axis=1), -1e9)
        row = 1 + int(np.argmax(np.convolve(loudness[1:-1], np.ones(_ROWS + 1), "valid")))
        size, start = _ROWS * geometry.size, row * geometry.hop + geometry.margin
        self.samples = to_complex(raw[2 * start : 2 * (start + size)])
        self._windowed = self.samples * (hann(size) / np.float32(np.sqrt(channel.moments[0])))
        first = row * geometry.channel_hop
        deviation = (
            channel.deviation_pct[first + 1 :][: _ROWS * geometry.channel_size].astype(float) - offset_pct
        )
        self.swing_hz = float(np.abs(deviation).max()) / 100 * FULL_DEVIATION_HZ
        steps = deviation * (2 * np.pi * FULL_DEVIATION_HZ / 100 / geometry.channel_rate_hz)
        # Without its mean slope the phase ends where it began, so that an FFT can resample it.
        slope = steps.mean()
        bent = fft.rfft((np.cumsum(steps - slope) - (steps - slope)).astype(np.float32))
        bent *= taper(np.arange(len(bent)) * (geometry.bin_hz / _ROWS) - 105e3, NEAREST_HZ - 106e3)
        ratio = size / len(steps)
        self._phase = (fft.irfft(bent, size) + np.arange(size) * (slope / ratio**2)) * ratio
        self._bin_hz = geometry.rate_hz / size
        self._offset_hz = (np.arange(size) - size // 2) * self._bin_hz - spectrum.carrier_hz

    def lines(self, order: int) -> list[Copy]:
        folded = self._windowed * phasor(-order * self._phase) if order else self._windowed
        power = np.abs(fft.fftshift(fft.fft(folded))) ** 2
        median = local_median(power, 96) + 1e-11
        at = np.flatnonzero(power[2:-2] > _OVER_MEDIAN * median[2:-2]) + 2
        at = at[
            (power[at] >= power[at - 1])
            & (power[at] > power[at + 1])
            & (np.abs(self._offset_hz[at]) >= NEAREST_HZ)
        ]
        copies = []
        for peak in at[np.argsort(-power[at])][:24]:
            near, noise = slice(peak - 2, peak + 3), float(median[peak]) / np.log(2)
            whole = (float(power[near].sum()) - 5 * noise) / HANN_NOISE_BINS
            copies.append(
                Copy(
                    order, float(np.dot(self._offset_hz[near], power[near]) / power[near].sum()), whole, noise
                )
            )
        return copies

    def envelope_variance(self, low_hz: float, high_hz: float) -> float:
        """Of the power in a band, over its mean squared: near 0 for FM, near 1 for noise."""
        inside = (self._offset_hz >= low_hz) & (self._offset_hz <= high_hz)
        band = fft.ifft(
            fft.fftshift(fft.fft(self.samples * hann(len(self.samples))))[inside], 2048 + int(inside.sum())
        )
        middle = slice(len(band) // 8, -len(band) // 8)
        power = np.abs(band[middle] / hann(len(band))[middle]) ** 2
        return float(power.var() / (power.mean() ** 2 + 1e-30))

    def made_by_receiver_at(self, copy: Copy) -> bool:
        """Whether a line is where the receiver would put that order of the carrier."""
        spectrum = self._spectrum
        miss_hz = (copy.offset_hz - (copy.order - 1) * spectrum.carrier_hz) % spectrum.rate_hz
        return min(miss_hz, spectrum.rate_hz - miss_hz) < 1_500


def find_copies(snippet: Snippet, anything_seen: bool) -> list[Copy]:
    """Each emission shows at several orders; its true order is the one that gathers the most power."""
    lines = snippet.lines(1)
    if not lines and not anything_seen:
        return []
    lines += snippet.lines(0)
    plain = list(lines)
    for order in RECEIVER_ORDERS:
        for line in snippet.lines(order):
            rivals = [each.power for each in plain if abs(each.offset_hz - line.offset_hz) < 100e3]
            # A file that was shifted after it clipped has the products elsewhere, but no less clear.
            if snippet.made_by_receiver_at(line) or (order != -1 and line.power > 3 * max(rivals, default=0)):
                lines.append(line)

    def weight(line: Copy) -> float:
        # With little modulation all orders tie, and then the place decides.
        return line.power * (
            1.5 if line.order in RECEIVER_ORDERS and snippet.made_by_receiver_at(line) else 1
        )

    found: list[Copy] = []
    for line in sorted(lines, key=weight, reverse=True):
        # Folded at a wrong order, the station itself spreads out like any other emission.
        stronger = [Copy(1, 0.0, 1.0, 0.0), *found]
        if not any(
            each.order != line.order
            and abs(each.offset_hz - line.offset_hz) < abs(each.order - line.order) * snippet.swing_hz + 100e3
            for each in stronger
        ):
            found.append(line)
    return [line for line in found if line.order]
