"""What a recording's name says about its format, sample rate and tuning."""

import re
from pathlib import PurePath

from fmwatch.errors import RecordingError

MIN_RATE_HZ = 200_000  # anything narrower cuts into an FM signal
_LOWEST_CENTER_HZ = 62e6  # under every FM band, and over every common receiver's sample rate

_EXTENSIONS = {
    "cu8": ("cu8", "u8", "complex16u"),
    "cs8": ("cs8", "ci8", "sc8", "s8", "complex16s"),
    "cs16": ("cs16", "ci16", "sc16", "s16", "c16", "complex32s"),
    "cf32": ("cf32", "fc32", "f32", "cfile", "complex"),
}
_GQRX = re.compile(r"gqrx_\d{8}_\d{6}_(\d{1,11})_(\d{1,9})_fc")
_FIGURE = re.compile(r"(?<!\d)(?<!\d[.,])(\d{1,11}(?:[.,]\d{1,9})?(?:e\d)?) ?([kmg]?)(hz|sps)?(?![a-z\d])")
_PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}


def format_in(name: str) -> str | None:
    """From the extension; failing that from a word in the name, as in `capture_cs16.raw`."""
    name = name.lower()
    for format, extensions in _EXTENSIONS.items():
        if PurePath(name).suffix[1:] in extensions:
            return format
    if _GQRX.search(name):
        return "cf32"
    named = set(re.split(r"[^a-z\d]", name)) & _EXTENSIONS.keys()
    return named.pop() if len(named) == 1 else None


def center_in(name: str) -> float | None:
    if gqrx := _GQRX.search(name.lower()):
        return float(gqrx[1])
    centers = {hz for hz, unit in _figures(name) if hz >= _LOWEST_CENTER_HZ and unit != "sps"}
    return centers.pop() if len(centers) == 1 else None


def rate_in(name: str) -> float | None:
    if gqrx := _GQRX.search(name.lower()):
        return float(gqrx[2])
    figures = [(hz, unit) for hz, unit in _figures(name) if hz < _LOWEST_CENTER_HZ or unit == "sps"]
    rates = {hz for hz, unit in figures if unit == "sps"}
    # A figure in Hz is a rate only beside the tuning: `spur_300kHz` names no rate.
    for units in ([""], ["hz"] if center_in(name) else []):
        rates = rates or {hz for hz, unit in figures if unit in units and hz >= MIN_RATE_HZ}
    if len(rates) > 1:
        choices = " or ".join(f"{hz:.0f}" for hz in sorted(rates))
        raise RecordingError(f"the name could mean a sample rate of {choices}: give it with --rate")
    return rates.pop() if rates else None


def _figures(name: str) -> list[tuple[float, str]]:
    figures = []
    for number, prefix, unit in _FIGURE.findall(name.lower()):
        hz = round(float(number.replace(",", ".")) * _PREFIXES[prefix], 3)
        # Plain digits are more often a date, a time or a counter.
        if prefix or unit or re.fullmatch(r"[1-9]\d{3}000|(?:[6-9]|1\d)\d{4}000|[\d.]+e6", number):
            figures.append((hz, unit))
    return figures
