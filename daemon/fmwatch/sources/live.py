"""What the dongle and the rtl_tcp client have in common."""

import math

from fmwatch.errors import SourceError

NO_DATA_S = 2.0  # a stream silent for this long has stalled
MAX_LAG_S = 1.5  # older samples are dropped: a late reading is no use to a relay


def checked_tuning(center_hz: float, gain_db: float) -> tuple[int, float]:
    """Both drivers take whole hertz in 32 bits, and would wrap anything larger without complaint."""
    if not 0 < center_hz < 2**32 - 1 or not math.isfinite(gain_db):
        raise SourceError(f"a dongle cannot be tuned to {center_hz / 1e6:g} MHz at {gain_db:g} dB")
    return round(center_hz), gain_db


class Continuity:
    """Finds the gaps between blocks from their places in the stream. Make a new one at each retune."""

    def __init__(self) -> None:
        self._expected: int | None = None

    def follow(self, first_sample: int, samples: int) -> tuple[bool, int]:
        """A block's `gap` and `dropped`."""
        expected, self._expected = self._expected, first_sample + samples
        return first_sample != expected, 0 if expected is None else first_sample - expected
