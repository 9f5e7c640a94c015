"""One frame taken as far as a clean channel: the steps that need no carrier and keep no state."""

from dataclasses import dataclass

from fmwatch.dsp.channel import Channel, wide_channel
from fmwatch.dsp.framing import Geometry
from fmwatch.dsp.hd import Sideband, find_sidebands
from fmwatch.dsp.passband import clean_channel
from fmwatch.dsp.quality import Quality
from fmwatch.dsp.spectrum import Spectrum
from fmwatch.dsp.tools import Array, hann, steady_part
from fmwatch.dsp.transform import Transform
from fmwatch.iq import Raw
from fmwatch.measurement import HZ_PER_PCT, Reading

_LEAST_CARRIER_SHARE = 0.55  # of the channel's power; noise alone reads under 0.4
_FURTHEST_HZ = 60e3  # a carrier further than this from the assigned frequency is not the station's


@dataclass(frozen=True)
class Tuned:
    capture: Transform
    wide: Channel
    rough: Spectrum  # before the glitches that only the baseband shows are left out
    sidebands: tuple[Sideband, ...]
    channel: Channel
    quality: Quality
    center_pct: Reading  # the carrier, from the middle of the channel

    @property
    def middle_hz(self) -> float:
        """The middle of the channel, from the capture's centre."""
        return self.capture.carrier_bin * self.capture.geometry.bin_hz

    @property
    def carrier_hz(self) -> float:
        return self.middle_hz + self.center_pct.value * HZ_PER_PCT

    @property
    def power(self) -> float:
        """0 dBc, full scale being 1."""
        return self.channel.moments[0] * self.channel.carrier_share

    @property
    def good_rows(self) -> Array:
        return self.channel.good_rows & self.wide.good_rows

    @property
    def steady(self) -> bool:
        """Whether the channel holds one signal of constant envelope. Restoring steadies even noise."""
        return min(self.wide.carrier_share + 0.3, self.channel.carrier_share) >= _LEAST_CARRIER_SHARE

    @property
    def has_carrier(self) -> bool:
        return self.steady and abs(self.carrier_hz - self.middle_hz) <= _FURTHEST_HZ and not self._is_dc_spike

    @property
    def wrecked(self) -> bool:
        """Whether something as wide as a station is there, though its envelope is far from constant."""
        core = self.rough.power[self.rough.bins(-_FURTHEST_HZ, _FURTHEST_HZ)].copy()
        core.sort()
        return not self.steady and core.mean() > 10 * self.rough.floor and core[:-5].sum() > 0.5 * core.sum()

    @property
    def _is_dc_spike(self) -> bool:
        """A weak line that stands still at the tuning is the receiver's own."""
        if abs(self.carrier_hz) > 20 or self.power > 10 ** (-30 / 10):
            return False
        return bool(abs(self.channel.samples[::71].mean()) ** 2 > 0.97 * self.power)

    def spectrum(self, good_rows: Array, dongle: bool) -> Spectrum:
        if (good_rows == self.wide.good_rows).all():
            readings = self.rough.readings
        else:
            readings = self.capture.readings(good_rows)
        return Spectrum.of(readings, self.capture, self.carrier_hz, self.power, dongle, self.quality.ripple)


def tune_in(raw: Raw, geometry: Geometry, expected_hz: float, dc: complex) -> Tuned:
    capture = Transform(raw, geometry, geometry.channel_bin(expected_hz), dc)
    wide = wide_channel(capture)
    rough_hz = float(wide.row_means_pct @ hann(len(wide.row_means_pct))) * HZ_PER_PCT
    rough_hz = rough_hz if abs(rough_hz) < _FURTHEST_HZ and wide.carrier_share > _LEAST_CARRIER_SHARE else 0.0
    readings = capture.readings(wide.good_rows)
    rough = Spectrum.of(readings, capture, capture.carrier_bin * geometry.bin_hz + rough_hz, wide.moments[0])
    sidebands = find_sidebands(rough)
    channel, quality = clean_channel(wide, rough, rough_hz, sidebands)
    center, error = steady_part(channel.deviation_pct)
    return Tuned(capture, wide, rough, sidebands, channel, quality, Reading(center.real, error))
