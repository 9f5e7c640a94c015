"""One clock error, from the settings, the stored calibration and the running count."""

from typing import NamedTuple

from fmwatch.calibration.counter import Count
from fmwatch.measurement import Measurement, Reading
from fmwatch.station import DEFAULT_CLOCK_TOLERANCE_PPM, Receiver

_ALIKE_PPM = 10.0  # half of what 73.1545(b) allows the carrier


class Clock(NamedTuple):
    error_ppm: float
    tolerance_ppm: float
    source: str  # "default", "settings", "calibration", "sample_count" or "conflict"


def combine(stated: Receiver, stored: Reading | None, count: Count | None) -> Clock:
    """The closest figure if all agree. If not, nothing says which is wrong, so one that spans them all."""
    untouched = (stated.clock_error_ppm, stated.clock_tolerance_ppm) == (0, DEFAULT_CLOCK_TOLERANCE_PPM)
    settings = Clock(
        stated.clock_error_ppm, stated.clock_tolerance_ppm, "default" if untouched else "settings"
    )
    known = [] if untouched else [settings]
    if stored:
        known.append(Clock(*stored, "calibration"))
    if count and count.uncertainty_ppm < DEFAULT_CLOCK_TOLERANCE_PPM:
        known.append(Clock(count.error_ppm, count.uncertainty_ppm, "sample_count"))
    if not known:
        return settings
    lows = [each.error_ppm - each.tolerance_ppm for each in known]
    highs = [each.error_ppm + each.tolerance_ppm for each in known]
    if max(lows) <= min(highs):
        return min(known, key=lambda each: each.tolerance_ppm)
    return Clock((min(lows) + max(highs)) / 2, (max(highs) - min(lows)) / 2, "conflict")


def looks_like_the_clock(m: Measurement, count: Count, used_ppm: float) -> bool:
    """Whether a count that may be paced by software would blame the station for what a crystal would do.

    A wrong crystal moves carrier and pilot by the same ppm. `m` was measured with an error of `used_ppm`.
    """
    if not count.paced or not m.carrier_offset_hz or not m.frequency_hz:
        return False
    carrier_ppm = 1e6 * m.carrier_offset_hz.value / m.frequency_hz
    if abs(carrier_ppm + count.error_ppm - used_ppm) < _ALIKE_PPM:
        return False
    if not m.pilot_hz:
        return True
    # A legal pilot may itself be 2 Hz off, so only a greater difference would prove anything.
    return abs(m.pilot_hz.value - 19_000 * (1 + carrier_ppm * 1e-6)) <= 2 + m.pilot_hz.uncertainty
