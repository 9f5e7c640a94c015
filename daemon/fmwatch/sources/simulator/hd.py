"""HD Radio sidebands: OFDM with random QPSK. They have the right spectrum and carry no data."""

from functools import lru_cache

import numpy as np

from fmwatch.sources.simulator.numeric import Array

SPACING_HZ = 1_488_375 / 4096  # NRSC-5: 363.4 Hz
OUTER_HZ = 546 * SPACING_HZ  # 198.4 kHz
_GUARD = 7 / 128  # of a symbol; it is tapered and overlaps the next
_SYMBOLS = 128  # a loop of 0.37 s
_SKIRT_HZ = 1_000.0  # the exciter's filter has closed this far beyond the outermost subcarriers


def layout(inner_hz: float) -> tuple[float, int]:
    """The distance from the carrier to a sideband's middle subcarrier, and the number of subcarriers."""
    first = round(inner_hz / SPACING_HZ)
    count = round(OUTER_HZ / SPACING_HZ) - first + 1
    return (first + count // 2) * SPACING_HZ, count


@lru_cache(maxsize=4)
def sideband_loop(count: int, side: int, rate_hz: float) -> Array:
    """The lower (side -1) or upper (+1) sideband at unit power, with its middle subcarrier at 0 Hz."""
    rng = np.random.default_rng(side + 1)
    size = round(rate_hz / SPACING_HZ)
    guard = round(size * _GUARD)
    bins = side * (np.arange(count) - count // 2)
    spectrum = np.zeros((_SYMBOLS, size), np.complex64)
    spectrum[:, bins] = np.exp(0.5j * np.pi * (rng.integers(0, 4, (_SYMBOLS, count)) + 0.5))
    useful = np.fft.ifft(spectrum)
    taper = np.sin(np.pi / 2 * (np.arange(guard) + 0.5) / guard)
    symbols = np.hstack([useful, useful[:, :guard]])
    symbols[:, :guard] *= taper
    symbols[:, -guard:] *= taper[::-1]
    f = np.fft.fftfreq(symbols.size, 1 / rate_hz)
    beyond_hz = np.maximum(f - bins.max() * rate_hz / size, bins.min() * rate_hz / size - f)
    loop = np.fft.ifft(np.fft.fft(symbols.ravel()) * np.clip(2 - 2 * beyond_hz / _SKIRT_HZ, 0, 1))
    return np.asarray(loop / np.sqrt(np.mean(abs(loop) ** 2)), np.complex64)
