"""Chooses the channel filter: as wide as the capture and the station's neighbours allow."""

import numpy as np

from fmwatch.dsp.channel import FLAT_HZ, NARROW_TRANSITION_HZ, Channel, narrowed
from fmwatch.dsp.quality import Quality, assess
from fmwatch.dsp.spectrum import Spectrum
from fmwatch.dsp.tools import moving_mean

_NARROWEST_HZ = 97e3  # inside the innermost HD Radio subcarrier, with room for the filter's edge
_AMPLE_HZ = 180e3  # a legal signal has nothing beyond this that a meter could miss
_HARMLESS_PCT = 0.1  # RMS of interference in the baseband
_UPTURN = 4.0  # a skirt only falls; a rise this big is something else


def clean_channel(wide: Channel, spectrum: Spectrum) -> tuple[Channel, Quality]:
    """`spectrum` has its offsets from the middle of the channel."""
    quality = assess(wide, wide.good_rows)
    reach_hz = [min(abs(edge_hz), FLAT_HZ) for edge_hz in spectrum.span_hz]
    cut_by_capture = min(reach_hz) < _AMPLE_HZ
    if quality.disturbance_pct > _HARMLESS_PCT:
        reach_hz = [
            min(reach, _clear_reach_hz(spectrum, side)) for reach, side in zip(reach_hz, (-1, 1), strict=True)
        ]
    if min(reach_hz) == FLAT_HZ or (not cut_by_capture and quality.disturbance_pct <= _HARMLESS_PCT):
        return wide, quality
    narrow = narrowed(wide, (-reach_hz[0], reach_hz[1]))
    narrow_quality = assess(narrow, narrow.good_rows & wide.good_rows)
    if cut_by_capture or narrow_quality.disturbance_pct < 0.7 * quality.disturbance_pct:
        return narrow, narrow_quality
    return wide, quality


def _clear_reach_hz(spectrum: Spectrum, side: int) -> float:
    """How far out the spectrum falls before something else makes it rise."""
    bins = spectrum.bins(*sorted((side * _NARROWEST_HZ, side * 240e3)))
    power = moving_mean(spectrum.power[bins], 3)[::side]
    if len(power) < 8:
        return FLAT_HZ
    lowest = np.minimum.accumulate(moving_mean(power, 9))
    # Ignore rises too weak to matter beside the strongest, such as the lines of the station's own skirt.
    rises = np.where(power > _UPTURN * lowest, power, 0)
    if not rises.any():
        return FLAT_HZ
    first = int(np.argmax(rises > rises.max() / 30))
    offset_hz = abs(float(spectrum.offset_hz[bins][::side][first]))
    return max(offset_hz - NARROW_TRANSITION_HZ - 1_000, _NARROWEST_HZ)


def restoring_error(channel: Channel, swing_pct: float) -> float:
    """0 for a full channel, 1 where a fully modulated signal has been cut to +-100 kHz on both sides."""
    shortfalls = [max(_AMPLE_HZ - abs(edge_hz), 0) / (_AMPLE_HZ - 100e3) for edge_hz in channel.edges_hz]
    return float(np.mean(np.array(shortfalls) ** 3)) * max(swing_pct / 100, 0.5) ** 2
