"""Finds the emissions around the carrier, reads each at its whole power, and says whose it is."""

from dataclasses import dataclass

import numpy as np

from fmwatch.dsp.copies import NEAREST_HZ, Copy, Snippet, find_copies
from fmwatch.dsp.framing import CHANNEL_RATE_HZ
from fmwatch.dsp.spectrum import USABLE, Spectrum
from fmwatch.dsp.tools import db, db_array, humps, local_median, moving_mean
from fmwatch.measurement import Emission, Owner, Reading

CRYSTAL_HZ = 28.8e6  # a dongle hears its own crystal's harmonics
_CHANNEL_STEP_HZ = 100e3
_OFF_CHANNEL_HZ = 15e3  # two carriers' tolerances, and the error of a modulated signal's centre
_STATION_WIDTH_HZ = 240e3
_SKIRT_HZ = 240e3  # this close, weak lines and bumps are the station's own sidebands
_LEAST_IN_SKIRT = 10 ** (-50 / 10)
_LEAST = 10 ** (-100 / 10)  # under every limit, and near where single precision gives out
_HUMP_DB = 4.0
_EDGE = 0.485  # of the sample rate
_MOST = 32
_LISTED = "listed in the settings"


@dataclass(frozen=True)
class Scene:
    """What is known beside the spectrum."""

    center_hz: float | None  # the tuning
    envelope_variance: float  # of the wide channel's power: an emission of power p in it adds 2 p
    off_air: bool  # echoes show that an antenna feeds the receiver, so anyone may be heard
    hd_hz: tuple[tuple[float, float], ...]  # the offsets of the station's digital sidebands
    listed_hz: tuple[float, ...]  # the offsets of other transmitters that the settings name


@dataclass(frozen=True)
class _Seen:
    offset_hz: float
    low_hz: float
    high_hz: float
    power: float
    noise: float  # the standard error of the power
    contrast: float = 0.0  # a hump's power over the noise under it

    @property
    def width_hz(self) -> float:
        return self.high_hz - self.low_hz


def find_emissions(spectrum: Spectrum, snippet: Snippet, scene: Scene) -> tuple[Emission, ...]:
    lines = [line for line in _lines(spectrum) if _apart(line, spectrum, scene)]
    wide = [hump for hump in _humps(spectrum) if not _on_hd(hump, scene) and _apart(hump, spectrum, scene)]
    unexplained = wide or any(not _receivers_line(line, spectrum, scene) for line in lines)
    found = [_copy(copy, snippet, spectrum) for copy in find_copies(snippet, bool(unexplained))]
    for hump in sorted(wide, key=lambda each: -each.power):
        if not _part_of(hump, found, spectrum):
            owner, evidence = _whose_hump(hump, found, spectrum, snippet, scene)
            reach_hz = max(hump.offset_hz - hump.low_hz, hump.high_hz - hump.offset_hz)
            width_hz = max(2 * reach_hz, _STATION_WIDTH_HZ if owner is Owner.OTHER else 0)
            found.append(_emission(hump, width_hz, owner, evidence, spectrum))
    for line in sorted(lines, key=lambda each: -each.power):
        if cause := _receivers_line(line, spectrum, scene):
            found.append(_emission(line, line.width_hz, Owner.RECEIVER, cause, spectrum))
        elif _part_of(line, found, spectrum):
            continue
        elif _is_listed(line, scene):
            found.append(_emission(line, line.width_hz, Owner.OTHER, _LISTED, spectrum))
        elif _on_channel(line.offset_hz) and _has_pilot(line, lines):
            found.append(
                _emission(
                    line, _STATION_WIDTH_HZ, Owner.OTHER, "a quiet carrier with its own pilot", spectrum
                )
            )
        else:
            found.append(_emission(line, line.width_hz, *_by_default(line, spectrum, scene), spectrum))
    strongest = sorted(found, key=lambda each: -each.level_dbc.value)[:_MOST]
    return tuple(sorted(strongest, key=lambda each: each.offset_hz))


def _lines(spectrum: Spectrum) -> list[_Seen]:
    power = spectrum.power
    base = local_median(power, 24)
    threshold = 1.5 + 9 / np.sqrt(spectrum.averages)
    at = np.flatnonzero(power[2:-2] > threshold * base[2:-2] + _LEAST) + 2
    at = at[
        (power[at] >= power[at - 1])
        & (power[at] > power[at + 1])
        & (np.abs(spectrum.offset_hz[at]) >= NEAREST_HZ)
    ]
    lines = []
    for peak in at[np.argsort(-power[at])][: 4 * _MOST]:
        near = slice(peak - 2, peak + 3)
        excess = np.maximum(power[near] - base[peak], 0)
        whole, under = float(excess.sum()), float(base[peak])
        offset_hz = float(np.dot(spectrum.offset_hz[near], excess)) / whole
        noise = float(np.sqrt((3 * whole * under + 10 * under**2) / spectrum.averages)) + 0.1 * under
        reach_hz = 4_000 + 1_000 * max(db(whole / 1e-4) / 6, 0)  # to where its window leakage is 80 dB down
        lines.append(_Seen(offset_hz, offset_hz - reach_hz, offset_hz + reach_hz, whole, noise))
    return lines


def _humps(spectrum: Spectrum) -> list[_Seen]:
    """Whatever is wider than a line: modulated, wandering or noisy."""
    power, floor, step = spectrum.power, spectrum.floor, 8
    # Mean over 25 kHz: a station that sends a tone is a comb of lines, and must show as one hump.
    cells = power[: len(power) // step * step].reshape(-1, step).mean(axis=1)
    outline = db_array(
        np.concatenate(([floor], np.maximum(moving_mean(cells, 5), floor), [floor])) + _LEAST / 100
    )
    found = []
    for left, peak, right in humps(outline, _HUMP_DB):
        part = slice(max(left - 1, 0) * step, right * step)
        offset_hz, excess = spectrum.offset_hz[part], power[part] - floor
        if offset_hz[0] < 0 < offset_hz[-1] or abs(spectrum.offset_hz[(peak - 1) * step]) < NEAREST_HZ:
            continue
        smooth = moving_mean(excess, 7)
        strong = np.flatnonzero(smooth >= min(max(0.4 * floor, smooth.max() / 1_000), smooth.max()))
        inside = slice(strong[0], strong[-1] + 1)
        whole = float(excess[inside].sum())
        if whole <= 0 or 7 * smooth.max() > 0.8 * whole:  # a line
            continue
        count = inside.stop - inside.start
        center_hz = float(np.average(offset_hz[inside], weights=np.maximum(excess[inside], 0)))
        noise = 0.05 * count * floor + (whole + count * floor) / np.sqrt(count * spectrum.averages / 2)
        low_hz, high_hz = float(offset_hz[strong[0]]), float(offset_hz[strong[-1]])
        found.append(_Seen(center_hz, low_hz, high_hz, whole, float(noise), whole / (count * floor)))
    return found


def _apart(seen: _Seen, spectrum: Spectrum, scene: Scene) -> bool:
    """The station's own sidebands come in pairs and leave its envelope steady."""
    if abs(seen.offset_hz) > _SKIRT_HZ or abs(seen.offset_hz + spectrum.carrier_hz) < spectrum.bin_hz:
        return True
    mirrored = spectrum.power[spectrum.bins(-seen.high_hz, -seen.low_hz)] - spectrum.floor
    lopsided = seen.power > 3 * mirrored.sum()
    noise_variance = 2 * spectrum.floor * CHANNEL_RATE_HZ / spectrum.bin_hz
    ripples = scene.envelope_variance > 1.2 * noise_variance + seen.power
    return seen.power > _LEAST_IN_SKIRT and bool(lopsided or ripples or abs(seen.offset_hz) > 205e3)


def _copy(copy: Copy, snippet: Snippet, spectrum: Spectrum) -> Emission:
    width_hz = 2 * (abs(copy.order) * snippet.swing_hz + 60e3)
    noise = float(np.sqrt(2 * copy.power * copy.noise))
    gain = float(np.interp(copy.offset_hz, spectrum.offset_hz, spectrum.correction))
    seen = _Seen(copy.offset_hz, 0, 0, copy.power * gain, noise * gain)
    if copy.order == 1:
        return _emission(seen, width_hz, Owner.OURS, "it carries this station's modulation", spectrum)
    cause = "the receiver's image of the carrier" if copy.order == -1 else "made by clipping or overload"
    return _emission(seen, width_hz, Owner.RECEIVER, cause, spectrum)


def _emission(seen: _Seen, width_hz: float, owner: Owner, evidence: str, spectrum: Spectrum) -> Emission:
    error_db = float(spectrum.error_db[spectrum.index(seen.offset_hz)]) - db(
        max(1 - 3 * seen.noise / seen.power, 0.1)
    )
    return Emission(seen.offset_hz, width_hz, Reading(db(seen.power), error_db), owner, evidence)


def _part_of(seen: _Seen, found: list[Emission], spectrum: Spectrum) -> bool:
    """Whether a wide emission that is already listed accounts for this."""
    covering = [each for each in found if abs(each.offset_hz - seen.offset_hz) < each.width_hz / 2]
    power = sum(10 ** (each.level_dbc.value / 10) for each in covering)
    return seen.power < 1.5 * power + 3 * seen.noise and bool(covering)


def _receivers_line(line: _Seen, spectrum: Spectrum, scene: Scene) -> str | None:
    tuned_hz = line.offset_hz + spectrum.carrier_hz
    if abs(tuned_hz) < spectrum.bin_hz:
        return "the receiver's DC spike"
    if scene.center_hz and abs((scene.center_hz + tuned_hz + 2e3) % CRYSTAL_HZ) < 4e3:
        return "a harmonic of the dongle's 28.8 MHz crystal"
    return None


def _on_hd(seen: _Seen, scene: Scene) -> bool:
    return any(low_hz <= seen.offset_hz <= high_hz for low_hz, high_hz in scene.hd_hz)


def _is_listed(seen: _Seen, scene: Scene) -> bool:
    return any(
        abs(seen.offset_hz - each) <= max(_OFF_CHANNEL_HZ, seen.width_hz / 3) for each in scene.listed_hz
    )


def _on_channel(offset_hz: float, within_hz: float = _OFF_CHANNEL_HZ) -> bool:
    step = round(offset_hz / _CHANNEL_STEP_HZ)
    return abs(step) >= 2 and abs(offset_hz - step * _CHANNEL_STEP_HZ) <= within_hz


def _has_pilot(line: _Seen, lines: list[_Seen]) -> bool:
    sidebands = [each for each in lines if abs(abs(each.offset_hz - line.offset_hz) - 19e3) < 300]
    return sum(0.01 < each.power / line.power < 0.08 for each in sidebands) == 2


def _whose_hump(
    hump: _Seen, found: list[Emission], spectrum: Spectrum, snippet: Snippet, scene: Scene
) -> tuple[Owner, str]:
    """It does not carry our modulation, or it would have been found as a copy."""
    if _is_listed(hump, scene):
        return Owner.OTHER, _LISTED
    for other in found:
        is_beside = 90e3 < abs(other.offset_hz - hump.offset_hz) < 210e3
        if other.owner is Owner.OTHER and is_beside and db(hump.power) < other.level_dbc.value - 6:
            return Owner.OTHER, "a sideband of the station beside it"
    # Our own skirt cuts into a first-adjacent station, which moves its centre outwards.
    on_channel = _on_channel(hump.offset_hz, _OFF_CHANNEL_HZ * (2 if abs(hump.offset_hz) < 250e3 else 1))
    if hump.contrast < 2:
        if on_channel:
            return Owner.OTHER, "on a broadcast channel, without this station's modulation"
        return Owner.UNSURE, "too weak to tell whose it is"
    noise_share = 1 / (1 + hump.contrast)
    steady = snippet.envelope_variance(hump.low_hz, hump.high_hz) < 0.45 + noise_share
    if on_channel and (steady or scene.off_air):
        return Owner.OTHER, "an FM signal on a broadcast channel, with other programme"
    if (on_channel or scene.hd_hz) and abs(hump.offset_hz) < 250e3:
        return Owner.UNSURE, "on the next channel, too close to tell whose it is"
    if steady and hump.width_hz > 60e3:
        return Owner.OTHER, "an FM signal with other programme"
    return _by_default(hump, spectrum, scene)


def _by_default(seen: _Seen, spectrum: Spectrum, scene: Scene) -> tuple[Owner, str]:
    edge = USABLE if seen.contrast else _EDGE  # a receiver's roll-off makes a hump of any plateau
    if max(abs(each + spectrum.carrier_hz) for each in (seen.low_hz, seen.high_hz)) > edge * spectrum.rate_hz:
        return Owner.UNSURE, "at the edge of the capture, where aliases land"
    if scene.off_air:
        return Owner.UNSURE, "heard over the air, so it could be anyone's"
    return Owner.OURS, "nothing marks it as the receiver's or another station's"
