"""Finds every subcarrier from 20 to 120 kHz, and reads its centre, band edges and injection."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from fmwatch.dsp import rds_carrier
from fmwatch.dsp.baseband import SEGMENT, Baseband
from fmwatch.dsp.quality import Quality
from fmwatch.dsp.rds_carrier import RdsCarrier
from fmwatch.dsp.stereo import PILOT_HZ, SIDEBAND_HZ, Pilot
from fmwatch.dsp.tools import Array, db_array, humps, moving_max, moving_mean, rms
from fmwatch.measurement import FULL_DEVIATION_HZ, Reading, Subcarrier

LOWEST_HZ, HIGHEST_HZ = 19_500.0, 121_000.0
LEAST_INJECTION_PCT = 0.4  # weaker than this is a generator's distortion, not a service
_LEAST_GLIMPSED_PCT = 1.5
_AUDIO_TOP_HZ = 15_500.0
_SIGNIFICANT = 0.01  # sidebands within 20 dB of the unmodulated subcarrier
_KHZ = 9  # bins
_WIDEST_LINE_GAP = 57  # bins: a 6.5 kHz tone's sidebands still make one subcarrier
_PROMINENCE_DB = 8.0
_RESTORED_SHARE = 0.03  # the error that restoring a channel cut to +-100 kHz can leave in a 92 kHz subcarrier
_CONSTANT_RIPPLE = 0.025  # RMS: an envelope steadier than this is FM, and its RMS is its peak

Span = tuple[int, int]  # bins


@dataclass(frozen=True)
class Subcarriers:
    found: tuple[Subcarrier, ...]
    floor_pct: float
    rds: RdsCarrier | None


@dataclass(frozen=True)
class _Envelope:
    power: float
    variance: float  # of the squared envelope, noise apart
    ripple: float  # RMS over the mean, beyond all that noise and cut-off sidebands could make
    doubt: float  # likewise, beyond what they probably made
    peak_pct: Reading


def find_subcarriers(
    baseband: Baseband,
    spectrum: Array,
    quality: Quality,
    pilot: Pilot | None,
    top_hz: float,
    rds_crest: float,
) -> Subcarriers:
    """`spectrum` is the baseband's with the stereo signal taken out."""
    search = _Search(baseband, spectrum - quality.noise, quality, bool(pilot))
    found, rds = [], None
    for center_hz in (rds_carrier.RDS_HZ, *rds_carrier.RDS2_HZ):
        is_first = center_hz == rds_carrier.RDS_HZ
        if not is_first and not rds_carrier.may_hold_rds(baseband.frequency_hz, spectrum, center_hz):
            continue
        stream = rds_carrier.find_rds(baseband, center_hz, pilot, quality, rds_crest)
        if stream and stream.injection_pct.value >= LEAST_INJECTION_PCT:
            found.append(search.take_out(stream, "rds" if is_first else "rds2"))
            rds = stream if is_first else rds
    for span in search.spans():
        subcarrier = search.describe(span)
        if not subcarrier or not LOWEST_HZ <= subcarrier.center_hz <= HIGHEST_HZ:
            continue
        if subcarrier.center_hz <= top_hz:
            found.append(subcarrier)
        elif (pct := subcarrier.injection_pct.value) > _LEAST_GLIMPSED_PCT + quality.false_line_pct(top_hz):
            # Beyond the channel's edge it shows only while the programme swings a sideband inside.
            found.append(
                replace(
                    subcarrier, injection_pct=Reading(pct, subcarrier.injection_pct.uncertainty + pct / 2)
                )
            )
    # The weakest 10 kHz wide subcarrier that would stand out where the baseband is noisiest.
    searched = baseband.frequency_hz < min(top_hz, HIGHEST_HZ)
    floor_pct = float(np.sqrt(10 * 10 ** (_PROMINENCE_DB / 10) * search.receiver_floor[searched].max()))
    found.sort(key=lambda each: each.center_hz)
    return Subcarriers(tuple(found), max(floor_pct, LEAST_INJECTION_PCT + quality.false_line_pct(99e3)), rds)


def _splatter(frequency_hz: Array, excess: Array, stereo: bool) -> Array:
    """Badly filtered audio tails off above 15 kHz, and as far above L-R. It is no subcarrier."""
    above = (frequency_hz > _AUDIO_TOP_HZ + 700) & (np.abs(frequency_hz - PILOT_HZ) > 1_300)
    lowest = np.minimum.accumulate(np.maximum(moving_mean(excess, _KHZ)[above], 0))
    tail = np.interp(frequency_hz, frequency_hz[above], lowest)
    if stereo:
        mirrored = float(np.interp(2 * PILOT_HZ - SIDEBAND_HZ, frequency_hz, tail))
        tail += (
            mirrored / 2 * (SIDEBAND_HZ / np.maximum(np.abs(frequency_hz - 2 * PILOT_HZ), SIDEBAND_HZ)) ** 2
        )
    return tail


class _Search:
    def __init__(self, baseband: Baseband, excess: Array, quality: Quality, stereo: bool) -> None:
        self.baseband, self.quality, self.frequency_hz = baseband, quality, baseband.frequency_hz
        self.excess = excess  # over the noise
        self.excess[self.frequency_hz < _AUDIO_TOP_HZ] = 0
        self.unrest = _KHZ * moving_mean(quality.noise + quality.disturbance, 5 * _KHZ)  # per kHz
        # What a subcarrier must stand out from: the part of the unrest that averaging leaves in doubt.
        averages = _KHZ * len(baseband.unfiltered_pct) / SEGMENT
        doubtful = quality.noise * (0.15 + 2 / np.sqrt(averages)) + quality.disturbance / 2
        self.floor = _KHZ * moving_mean(doubtful, 5 * _KHZ) + (LEAST_INJECTION_PCT / 12) ** 2
        self.receiver_floor = self.floor
        self.floor = self.floor + _KHZ * _splatter(self.frequency_hz, excess, stereo)
        # Bins whose waveform holds something else as well, though the spectrum has it taken out.
        self.shared = self.frequency_hz < (2 * PILOT_HZ + SIDEBAND_HZ if stereo else _AUDIO_TOP_HZ)
        self._overlapping: set[Span] = (
            set()
        )  # steady, but for the sidebands that a neighbour trades with them
        self._envelopes: dict[Span, _Envelope | None] = {}

    def take_out(self, stream: RdsCarrier, kind: str) -> Subcarrier:
        inside = np.flatnonzero(
            np.abs(self.frequency_hz - stream.center_hz) <= rds_carrier.HALF_WIDTH_HZ + 200
        )
        span, power = (int(inside[0]), int(inside[-1]) + 1), self.excess[inside]
        # RDS is symmetric about its carrier; what makes one side stronger belongs to a neighbour.
        offset_hz = self.frequency_hz[inside] - stream.center_hz
        own = np.minimum(power, np.interp(-offset_hz, offset_hz, power)) * (np.abs(offset_hz) > 250)
        self.excess[inside] = own
        low_hz, high_hz = self._edges(span, float(own.sum()) * 2)
        rest = power - own
        unsure = float(own.sum()) * (0.01 + 2 * stream.injection_pct.uncertainty / stream.injection_pct.value)
        other = max(stream.other_power - float(self.quality.noise[inside].sum()) - unsure, 0)
        self.excess[inside] = rest**2 * (other / (float(np.dot(rest, rest)) + 1e-12))
        self.shared[span[0] - 3 : span[1] + 3] = True
        return Subcarrier(kind, stream.center_hz, low_hz, high_hz, stream.injection_pct)

    def spans(self) -> list[Span]:
        per_khz = _KHZ * moving_mean(self.excess, _KHZ)
        contrast = db_array(np.maximum(per_khz, 0) + self.floor)
        step = 3
        outline = np.append(moving_max(contrast, _WIDEST_LINE_GAP)[::step], db_array(self.floor[-1:]))
        spans = []
        for left, _, right in humps(outline, _PROMINENCE_DB):
            part = slice(left * step, right * step)
            strong = np.flatnonzero(
                per_khz[part] > np.maximum(2 * self.floor[part], 1e-4 * per_khz[part].max())
            )
            if len(strong):
                spans.append((part.start + int(strong[0]), part.start + int(strong[-1]) + 1))
        spans = [span for span in spans if self._power(span) > (LEAST_INJECTION_PCT / 2) ** 2]
        return self._joined([part for span in self._joined(spans) for part in self._split(span, contrast)])

    def _joined(self, spans: list[Span]) -> list[Span]:
        """Join neighbours whose sum is steadier than unrelated signals could be: one FM signal's lines."""
        for count in (5, 4, 3, 2):
            for first in range(len(spans) - count + 1):
                run = spans[first : first + count]
                if (
                    any(b[0] - a[1] > 10 * _KHZ for a, b in pairwise(run))
                    or run[-1][1] - run[0][0] > 45 * _KHZ
                ):
                    continue
                # Whole FM signals are wide and steady. A piece of one is a bare line, or ripples.
                if all(
                    (each := self._envelope(span))
                    and each.doubt < _CONSTANT_RIPPLE
                    and not self._is_line(span)
                    for span in run
                ):
                    continue
                whole = (run[0][0], run[-1][1])
                powers = [self._power(span) for span in run]
                unrelated = sum(powers) ** 2 - sum(power**2 for power in powers)
                envelope = self._envelope(whole)
                if envelope is None or self.shared[run[0][1] - _KHZ : run[-1][0] + _KHZ].any():
                    continue
                apart = [each.variance for span in run if (each := self._envelope(span))]
                if len(apart) == count and envelope.variance - sum(apart) < 0.3 * unrelated:
                    if self._overlapping.intersection(run):
                        self._overlapping.add(whole)
                    return self._joined([*spans[:first], whole, *spans[first + count :]])
        return spans

    def _split(self, span: Span, contrast: Array, depth: int = 0) -> list[Span]:
        """Part close neighbours: the whole beats, while each side of a valley is steady."""
        whole = self._envelope(span)
        if whole is None or whole.ripple < _CONSTANT_RIPPLE:
            return [span]
        valleys = [span[0] + right for _, _, right in humps(contrast[slice(*span)], _PROMINENCE_DB / 2)[:-1]]
        # A tone's sidebands leave many valleys. The likeliest has much power on both sides and little near.
        below = np.cumsum(self.excess) - self.excess[: span[0]].sum()
        nearby, total = moving_mean(self.excess, 7 * _KHZ), self._power(span)
        valleys.sort(key=lambda at: nearby[at] / max(min(below[at], total - below[at]), 1e-9))
        best, least = [span], whole.ripple / 3
        for valley in valleys[:4]:
            parts = [(span[0], valley), (valley, span[1])]
            ripple = max(each.ripple if (each := self._envelope(part)) else 1 for part in parts)
            if ripple < least:
                best, least = parts, ripple
        if len(best) == 1 and valleys and depth < 2:  # three or more: no single cut leaves two steady parts
            halves = [(span[0], valleys[0]), (valleys[0], span[1])]
            parts = [part for half in halves for part in self._split(half, contrast, depth + 1)]
            if len(parts) > 2 and all(
                (each := self._envelope(part)) and each.ripple < least for part in parts
            ):
                best = parts
        # Bare lines are steady too, but parting them would only take AM to pieces.
        if len(best) == 1 or all(self._is_line(part) for part in best):
            return [span]
        self._overlapping.update(best)
        return best

    def _is_line(self, span: Span) -> bool:
        return bool(5 * moving_mean(self.excess[slice(*span)], 5).max() > 0.9 * self._power(span))

    def _bed(self, span: Span) -> float:
        """The power of whatever wide splatter lies under a span, from the lowest point in or beside it."""
        near = slice(max(span[0] - 3 * _KHZ, 0), span[1] + 3 * _KHZ)
        beside = moving_mean(self.excess[near], _KHZ)[~self.shared[near]]
        return (
            max(float(beside.min()), 0) * (span[1] - span[0])
            if len(beside) and not self.shared[near][-1]
            else 0.0
        )

    def _power(self, span: Span) -> float:
        return max(float(self.excess[slice(*span)].sum()), 0.0)

    def _envelope(self, span: Span) -> _Envelope | None:
        if span not in self._envelopes:
            self._envelopes[span] = self._read_envelope(span) if span[1] > span[0] else None
        return self._envelopes[span]

    def _read_envelope(self, span: Span) -> _Envelope | None:
        """None where too much of the span is shared for its waveform to be its own."""
        peak = span[0] + int(np.argmax(self.excess[slice(*span)]))
        blocked = span[0] + np.flatnonzero(self.shared[slice(*span)])
        low = max([span[0], *(blocked[blocked <= peak][-1:] + _KHZ // 2)])
        high = min([span[1], *(blocked[blocked > peak][:1] - _KHZ // 2)])
        whole = self._power(span)
        cut = 1 - self._power((low, high)) / whole if whole and high > low else 1.0
        if cut > 0.2:
            return None
        bin_hz = self.baseband.bin_hz
        band = self.baseband.band((low + high - 1) / 2 * bin_hz, (high - low) / 2 * bin_hz, 700.0)
        squared = np.abs(band.values[band.good] if band.good.any() else band.values) ** 2
        noise, disturbance = (
            float(each[low:high].sum()) for each in (self.quality.noise, self.quality.disturbance)
        )
        noise += 2 * self._bed(span)
        mean = float(squared.mean())
        power = max(mean - noise, 1e-9)
        variance = max(rms(squared - mean) ** 2 - 2 * power * noise - noise**2, 0)
        # Anything added to a steady signal, or cut from it, gives its square a variance of 2 P p.
        likely = max(cut, 0) + disturbance / power
        possible = (
            3 * likely
            + 0.5 * noise / power
            + (3 * self.quality.ripple) ** 2
            + (0.08 * self.quality.restored) ** 2
        )
        ripple, doubt = (
            float(np.sqrt(max(variance / power**2 - 2 * each, 0))) / 2 for each in (possible, likely)
        )
        if ripple < _CONSTANT_RIPPLE:
            return _Envelope(power, variance, ripple, doubt, Reading(math.sqrt(power), 0.0))
        # Distortion on programme peaks comes in short bursts. Amplitude modulation moves the bulk.
        low_end, high_end, highest = np.sqrt(
            np.sort(squared)[np.int_(np.array([0.04, 0.96, 0.999]) * len(squared))]
        )
        spread = (high_end - low_end) / 2.8 / np.sqrt(power)
        ripple = min(ripple, float(np.sqrt(max(spread**2 - 0.8 * noise / power - possible / 2, 0))))
        shake = float(np.sqrt((noise + likely * power) / 2))
        return _Envelope(
            power,
            variance,
            ripple,
            doubt,
            Reading(float(highest) - 1.5 * shake, 0.02 * float(highest) + 2.5 * shake),
        )

    def describe(self, span: Span) -> Subcarrier | None:
        bins, power = slice(*span), self._power(span)
        noise, disturbance = (
            float(each[bins].sum()) for each in (self.quality.noise, self.quality.disturbance)
        )
        # An interferer beats with the carrier as strongly in the envelope as in the baseband.
        if power < max(4 * disturbance, noise / 2, (LEAST_INJECTION_PCT / 2) ** 2):
            return None
        # Weak distortion far to one side must not drag the centre.
        per_khz = moving_mean(self.excess[bins], _KHZ)
        weights = np.maximum(self.excess[bins], 0) * (per_khz >= per_khz.max() / 100) + 1e-30
        center_hz = float(np.average(self.frequency_hz[bins], weights=weights))
        envelope, level = self._envelope(span), float(np.sqrt(power))
        independent = (span[1] - span[0]) * len(self.baseband.unfiltered_pct) / (2 * SEGMENT)
        error = 3 * np.sqrt((noise / 2 + noise**2 / (4 * power)) / independent) + 0.1 * noise / level
        error += level * (0.004 + 2 * self.quality.ripple * center_hz / FULL_DEVIATION_HZ)
        error += (
            0.5 * np.sqrt(disturbance)
            + level * _RESTORED_SHARE * self.quality.restored * (center_hz / 92e3) ** 2
        )
        error += self._bed(span) / level
        error += level * self.quality.passband_error(center_hz) + self.quality.lost
        # What is left of the audio, or of a click, tails off from the audio's edge like noise.
        is_tail = self.frequency_hz[span[0]] < _AUDIO_TOP_HZ + 1_000
        if (
            envelope
            and envelope.variance
            > (0.7 if is_tail else 4 if self.quality.lost else np.inf) * envelope.power**2
        ):
            return None
        if envelope is None:  # seen through the stereo signal, by its power alone
            injection = Reading(level, float(error) + 0.03 * level)
        elif envelope.ripple < _CONSTANT_RIPPLE:
            injection = Reading(level, float(error) + level * min(envelope.doubt, _CONSTANT_RIPPLE) / 2)
        elif span in self._overlapping:
            injection = Reading(level, float(error) + level * 2 * envelope.ripple**2)
        else:
            peak = envelope.peak_pct
            injection = Reading(peak.value, peak.uncertainty + float(error))
            # Interference and splatter come in bursts, so where there is any it may have made the peaks.
            splattered = self.floor[span[0]] > 2 * self.receiver_floor[span[0]]
            if disturbance > max(noise / 2, power / 1_000) or self.quality.restored > 0.05 or splattered:
                injection = Reading(level, injection.uncertainty + max(peak.value - level, 0))
        if injection.value < LEAST_INJECTION_PCT + self.quality.false_line_pct(center_hz):
            return None
        return Subcarrier("sca", center_hz, *self._edges(span, injection.value**2), injection)

    def _edges(self, span: Span, unmodulated_power: float) -> tuple[Reading, Reading]:
        """The outermost kilohertz that holds a significant sideband, and where in it the power lies."""
        pad = np.zeros(_KHZ)
        power = np.concatenate((pad, np.maximum(self.excess[slice(*span)], 0), pad))
        frequency_hz = (span[0] - _KHZ + np.arange(len(power))) * self.baseband.bin_hz
        window = np.ones(_KHZ)
        window[[0, -1]] = (1_000 / self.baseband.bin_hz - (_KHZ - 2)) / 2
        per_khz = np.convolve(power, window, "same")
        where_hz = np.convolve(power * frequency_hz, window, "same") / (per_khz + 1e-30)
        doubt = 1.25 + 6 * self.quality.ripple  # about 1 dB on a clean signal
        shaken = 2 * float(self.unrest[slice(*span)].max())
        threshold = _SIGNIFICANT * unmodulated_power + 1e-9
        edges, highest = [], float(per_khz.max())
        for level in (
            threshold,
            threshold * doubt + shaken,
            max(threshold / doubt - shaken / 4, threshold / 4),
        ):
            strong = np.flatnonzero(per_khz >= min(level, highest))
            # One step in from the crossing holds the whole of a line that has only begun to enter.
            edges.append(where_hz[[min(strong[0] + 1, strong[-1]), max(strong[-1] - 1, strong[0])]])
        errors = np.maximum(np.abs(edges[1] - edges[0]), np.abs(edges[2] - edges[0])) + self.baseband.bin_hz
        return Reading(float(edges[0][0]), float(errors[0])), Reading(float(edges[0][1]), float(errors[1]))
