"""Blocks of raw IQ samples: what sources hand to the meter."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Raw = NDArray[Any]
Complex = NDArray[np.complex64]

# For each sample type, the value that means zero and the value that means full scale.
_ZERO_AND_FULL_SCALE = {
    "uint8": (127.5, 127.5),
    "int8": (0.0, 128.0),
    "int16": (0.0, 32768.0),
    "float32": (0.0, 1.0),
}


@dataclass(frozen=True)
class Block:
    """Consecutive samples taken at one tuning and gain."""

    raw: Raw  # I, Q, I, Q, ... as uint8, int8, int16 or float32; the reader may keep it
    rate_hz: float
    center_hz: float | None = None  # where the receiver was tuned, if known
    gain_db: float | None = None
    gap: bool = False  # this block does not continue the last one (loss, retune, restart, loop)
    dropped: int = 0  # samples known to be lost just before this block
    arrived_s: float | None = None  # time.monotonic() when the last sample arrived; live sources only
    counted: int | None = None  # samples streamed by arrived_s since opening, discarded ones too

    def __len__(self) -> int:
        return len(self.raw) // 2

    @property
    def duration_s(self) -> float:
        return len(self) / self.rate_hz


def full_scale(raw: Raw) -> float:
    """The raw amplitude of a 0 dBFS carrier."""
    return _ZERO_AND_FULL_SCALE[raw.dtype.name][1]


def to_counts(raw: Raw) -> Complex:
    """Complex samples in the converter's own counts, which saves a pass over the data."""
    values = raw.astype(np.float32)
    if zero := _ZERO_AND_FULL_SCALE[raw.dtype.name][0]:
        values -= zero
    return values.view(np.complex64)


def to_complex(raw: Raw) -> Complex:
    """Complex samples, with full scale at 1."""
    samples = to_counts(raw)
    samples.view(np.float32)[...] *= 1 / full_scale(raw)
    return samples
