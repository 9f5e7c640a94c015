"""The one pass over every raw sample: a batched FFT that feeds the spectrum and the channel filter."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import fft

from fmwatch.dsp.framing import Geometry
from fmwatch.dsp.tools import Array, hann, moving_mean, rows_of
from fmwatch.iq import Raw, full_scale, to_complex, to_counts

_SAMPLES_PER_BATCH = 60_000  # a batch and its temporaries stay in the L2 cache


@dataclass(frozen=True)
class Transform:
    geometry: Geometry
    carrier_bin: int  # signed; the middle of the channel
    magnitude: Array  # [row, bin in FFT order], Hann-windowed
    magnitude_scale: float  # makes a full-scale line read 1
    channel_bins: Array  # [row, bin in FFT order] around carrier_bin, unwindowed
    channel_scale: float  # makes the inverse FFT of channel_bins read 1 at full scale


def transform(raw: Raw, geometry: Geometry, carrier_bin: int, dc: complex) -> Transform:
    """`dc` is the receiver's DC offset, full scale being 1, to be kept out of the channel."""
    size, rows = geometry.size, geometry.rows_in(len(raw) // 2)
    magnitude = np.empty((rows, size), np.float32)
    channel_bins = np.zeros((rows, geometry.channel_size), np.complex64)
    copies = _channel_slices(geometry, carrier_bin)
    batch = max(_SAMPLES_PER_BATCH // size // 4, 1) * 4  # the FFT works on four rows at a time
    steps, windowed = np.empty((2, batch * size), np.complex64)
    for first in range(0, rows, batch):
        count = min(batch, rows - first)
        start = 2 * first * geometry.hop
        samples = to_counts(raw[start : start + 2 * geometry.samples_in(count)])
        spectra = fft.fft(rows_of(samples, size, geometry.hop))
        # A Hann window is a second difference across bins. Only each row's ends need their wrap mended.
        flat, used = spectra.ravel(), count * size
        np.subtract(flat[1:], flat[:-1], out=steps[: used - 1])
        np.subtract(steps[1 : used - 1], steps[: used - 2], out=windowed[1 : used - 1])
        by_row = windowed[:used].reshape(count, size)
        by_row[:, 0] = spectra[:, 1] + spectra[:, -1] - 2 * spectra[:, 0]
        by_row[:, -1] = spectra[:, 0] + spectra[:, -2] - 2 * spectra[:, -1]
        np.abs(by_row, out=magnitude[first : first + count])
        if dc:
            spectra[:, 0] -= dc * size * full_scale(raw)
        for source, target in copies:
            channel_bins[first : first + count, target] = spectra[:, source]
    scale = 1 / (size * full_scale(raw))
    return Transform(geometry, carrier_bin, magnitude, scale / 2, channel_bins, scale * geometry.channel_size)


def _channel_slices(geometry: Geometry, carrier_bin: int) -> list[tuple[slice, slice]]:
    """Runs of bins that are contiguous both in the capture's FFT and in the channel's."""
    low = max(carrier_bin - geometry.channel_size // 2, -geometry.size // 2)
    high = min(carrier_bin + geometry.channel_size // 2, geometry.size // 2)
    cuts = sorted({low, high, *(cut for cut in (0, carrier_bin) if low < cut < high)})
    copies = []
    for start, stop in pairwise(cuts):
        source, target = start % geometry.size, (start - carrier_bin) % geometry.channel_size
        copies.append((slice(source, source + stop - start), slice(target, target + stop - start)))
    return copies


def strongest_carrier_hz(raw: Raw, geometry: Geometry) -> float:
    """Roughly where the strongest FM-wide signal lies, from the capture's centre."""
    rows = rows_of(raw, 2 * geometry.size, 2 * geometry.hop)
    samples = to_complex(rows[:: max(len(rows) // 96, 1)].ravel()).reshape(-1, geometry.size)
    power = np.abs(fft.fftshift(fft.fft(samples * hann(geometry.size)), axes=1)) ** 2
    # Each row gets one vote, so that a glitch cannot outweigh the rest.
    votes = (power / (power.sum(axis=1, keepdims=True) + 1e-30)).mean(axis=0)
    frequency_hz = (np.arange(geometry.size) - geometry.size // 2) * geometry.bin_hz
    center_hz = float(frequency_hz[np.argmax(moving_mean(votes, round(160e3 / geometry.bin_hz)))])
    for _ in range(4):
        near = np.abs(frequency_hz - center_hz) < 120e3
        center_hz = float(np.average(frequency_hz[near], weights=votes[near] + 1e-30))
    return center_hz
