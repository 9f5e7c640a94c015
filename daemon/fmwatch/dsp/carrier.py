"""The carrier's centre frequency, averaged over the last few seconds."""

import numpy as np

from fmwatch.dsp.tools import Array, nuttall

_WINDOW_S = 3.0  # evens out the sway of an exciter's frequency control
_TAPER_S = 0.16  # shuts out bass from 20 Hz up


class CarrierAverage:
    def __init__(self) -> None:
        self._rows_hz: Array = np.empty(0)

    def add(self, rows_hz: Array, row_s: float, gap: bool) -> float:
        """Takes the mean frequency in each new row, and returns the mean of them all."""
        rows_hz = rows_hz if gap else np.concatenate((self._rows_hz, rows_hz))
        self._rows_hz = rows_hz = rows_hz[-round(_WINDOW_S / row_s) :]
        window = nuttall(max(min(round(_TAPER_S / row_s), len(rows_hz) * 3 // 4), 3))
        spans = len(rows_hz) - len(window) + 1
        turns = np.concatenate(([0.0], np.cumsum(rows_hz)))
        return float(np.dot(window / window.sum(dtype=float), turns[spans:] - turns[: len(window)])) / spans
