"""An RDS encoder: groups 0A and 2A, differential coding and shaped biphase symbols (IEC 62106)."""

from functools import cache, lru_cache

import numpy as np

from fmwatch.sources.simulator.numeric import Array
from fmwatch.sources.simulator.settings import Rds

CYCLES_PER_BIT = 48  # of the 57 kHz subcarrier: 1187.5 bit/s
_GENERATOR = 0b101_1011_1001  # x^10 + x^8 + x^7 + x^5 + x^4 + x^3 + 1
_OFFSET_WORDS = (0x0FC, 0x198, 0x168, 0x1B4)  # A, B, C, D
_NO_ALTERNATIVE_FREQUENCIES = 0xE0CD
_REACH = 4  # bits either side whose pulses still count; beyond, they are under -70 dB
_STEPS = 256  # table entries per bit


def _block(word: int, offset: int) -> int:
    remainder = word << 10
    for bit in range(25, 9, -1):
        if remainder >> bit & 1:
            remainder ^= _GENERATOR << (bit - 10)
    return word << 10 | remainder ^ offset


def _words(text: str) -> list[int]:
    data = text.encode("latin-1", "replace")  # so that any byte can be sent
    return [data[i] << 8 | data[i + 1] for i in range(0, len(data), 2)]


def _groups(rds: Rds) -> list[tuple[int, int, int, int]]:
    """Name and text groups by turns, until both have been sent whole."""
    name = _words(rds.ps.ljust(8))
    ended = (rds.text + "\r")[:64] if rds.text else ""
    text = _words(ended + " " * (-len(ended) % 4))
    segments = len(text) // 2
    groups = []
    for turn in range(max(4, segments + -segments % 4)):
        music = 1 << 3
        groups.append((rds.pi, rds.pty << 5 | music | turn % 4, _NO_ALTERNATIVE_FREQUENCIES, name[turn % 4]))
        if turn < segments:
            groups.append((rds.pi, 2 << 12 | rds.pty << 5 | turn, text[2 * turn], text[2 * turn + 1]))
    return groups


@lru_cache(maxsize=8)
def _patterns(rds: Rds) -> Array:
    """For each bit of the loop, the coded bits within reach of it as one number."""
    blocks = [_block(*pair) for group in _groups(rds) for pair in zip(group, _OFFSET_WORDS, strict=True)]
    bits = (np.array(blocks)[:, None] >> np.arange(25, -1, -1) & 1).ravel()
    coded = np.cumsum(np.tile(bits, 2)) & 1  # twice, so that the differential code closes the loop
    return np.sum([np.roll(coded, _REACH - k) << k for k in range(2 * _REACH + 1)], axis=0)


@cache
def _waveforms() -> Array:
    """One bit's waveform for every pattern, with the highest peak at 1."""

    def shaped(t: Array) -> Array:  # the impulse response of cos(pi f T / 4) up to f = 2 / T, t in bits
        return np.asarray(np.sinc(4 * t + 0.5) + np.sinc(4 * t - 0.5))

    span = np.arange(2 * _REACH + 1)
    t = np.arange(_STEPS + 1) / _STEPS - (span[:, None] - _REACH)
    signs = 2.0 * (np.arange(1 << len(span))[:, None] >> span & 1) - 1
    table = np.einsum("pk,kt->pt", signs, shaped(t - 0.25) - shaped(t - 0.75))
    return np.asarray(table / abs(table).max(), np.float32).ravel()


def envelope(rds: Rds, time_bits: Array) -> Array:
    """The signal that multiplies the 57 kHz subcarrier, at times counted in bits."""
    patterns, table = _patterns(rds), _waveforms()
    position = time_bits * _STEPS
    step = np.floor(position).astype(np.int64)
    index = patterns[step // _STEPS % len(patterns)] * (_STEPS + 1) + step % _STEPS
    before = table[index]
    return np.asarray(before + (table[index + 1] - before) * (position - step).astype(np.float32))
