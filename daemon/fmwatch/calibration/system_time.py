"""Whether NTP is steering the system's clocks, whichever program does it."""

import ctypes
import sys

_TIME_ERROR = 5
_STA_NANO = 0x2000
_MOST_ERROR_US = 2_000_000  # the kernel adds 500 us a second, so this is about an hour with no server
_MOST_OFFSET_S = 0.02  # with more than this left to slew away, the clock's rate is no reference


class _Timex(ctypes.Structure):
    _fields_ = (
        ("modes", ctypes.c_uint),  # 0: only read
        ("offset", ctypes.c_long),
        ("freq", ctypes.c_long),
        ("maxerror", ctypes.c_long),
        ("esterror", ctypes.c_long),
        ("status", ctypes.c_int),
        ("rest", ctypes.c_char * 256),
    )


def ntp_offset_s() -> float | None:
    """How much the kernel still has to slew away, or None if the clock is not synced."""
    if sys.platform != "linux":
        return None
    timex = _Timex()
    if (
        ctypes.CDLL(None).adjtimex(ctypes.byref(timex)) in (-1, _TIME_ERROR)
        or timex.maxerror > _MOST_ERROR_US
    ):
        return None
    offset_s = abs(timex.offset) * (1e-9 if timex.status & _STA_NANO else 1e-6)
    return offset_s if offset_s <= _MOST_OFFSET_S else None
