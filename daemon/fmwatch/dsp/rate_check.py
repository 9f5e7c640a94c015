"""Tells from the pilot that a capture's stated sample rate is wrong."""

import numpy as np

from fmwatch.dsp.stereo import PILOT_HZ
from fmwatch.dsp.tools import Array, moving_mean
from fmwatch.measurement import FULL_DEVIATION_HZ

# Deviation over frequency does not depend on the rate: a pilot of 6 to 12 % keeps this index.
_PILOT_INDEX = tuple(pct / 100 * FULL_DEVIATION_HZ / PILOT_HZ for pct in (6, 12))
_COMMON_RATES_KHZ = (
    *(192, 200, 228, 240, 250, 256, 288, 300, 384, 480, 500, 512, 768, 912, 960, 1000, 1024, 1152, 1200),
    *(1400, 1440, 1536, 1600, 1800, 1920, 2000, 2048, 2160, 2400, 2500, 2560, 2880, 3000, 3200),
    *(4000, 5000, 6000, 8000, 10000),
)


def true_rate_hz(frequency_hz: Array, spectrum: Array, stated_rate_hz: float) -> float | None:
    """The rate that would put a pilot-like line on 19 kHz. Call it only where 19 kHz has no pilot."""
    line, around = 5 * moving_mean(spectrum, 5), 21 * moving_mean(spectrum, 21)
    index = np.sqrt(np.maximum(line, 0)) / 100 * FULL_DEVIATION_HZ / np.maximum(frequency_hz, 1)
    like_pilot = (index > _PILOT_INDEX[0]) & (index < _PILOT_INDEX[1]) & (line > 0.97 * around)
    like_pilot[1:-1] &= (spectrum[1:-1] >= spectrum[:-2]) & (spectrum[1:-1] > spectrum[2:])
    for peak in np.flatnonzero(like_pilot & (frequency_hz > 1_500)):
        near = slice(peak - 2, peak + 3)
        line_hz = float(np.average(frequency_hz[near], weights=spectrum[near]))
        rate_hz = stated_rate_hz * PILOT_HZ / line_hz
        common_hz = min((1e3 * each for each in _COMMON_RATES_KHZ), key=lambda each: abs(each - rate_hz))
        is_common = abs(common_hz / rate_hz - 1) < 5e-4
        # A mono station's test tone or plain subcarrier can look alike, so ask for more than the line.
        programme_above = spectrum[frequency_hz > 1.1 * line_hz].sum() > 0.05 * line[peak]
        if _mirrored_about(spectrum, 2 * line_hz / frequency_hz[1]) or (is_common and programme_above):
            return common_hz if is_common else round(rate_hz, -3)
        if is_common and abs(line_hz / PILOT_HZ - 1) < 0.25 and 50 < line_hz % 500 < 450:
            return common_hz
    return None


def _mirrored_about(spectrum: Array, middle_bin: float) -> bool:
    """Whether there are strong sidebands that mirror each other about a frequency, as L-R's do."""
    reach = np.arange(1, int(middle_bin * 15 / 38))
    if middle_bin + len(reach) + 1 >= len(spectrum) or len(reach) < 4:
        return False
    smooth, bins = moving_mean(spectrum, 3), np.arange(len(spectrum))
    upper, lower = (np.interp(middle_bin + sign * reach, bins, smooth) for sign in (1, -1))
    pilot = spectrum[round(middle_bin / 2) - 2 : round(middle_bin / 2) + 3].sum()
    return bool(upper.sum() > 0.05 * pilot and np.abs(upper - lower).sum() < 0.12 * (upper + lower).sum())
