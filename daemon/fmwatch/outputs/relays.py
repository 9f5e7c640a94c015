"""Relays on GPIO pins, tripped by alarms."""

import logging
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

from fmwatch.alarms.ids import matching
from fmwatch.config.schema import GpioSettings, RelaySettings
from fmwatch.errors import ConfigError
from fmwatch.outputs.pins import make_factory

log = logging.getLogger(__name__)


class _Relay:
    def __init__(self, settings: RelaySettings, factory: Any, active: Collection[str], latched: bool) -> None:
        from gpiozero import GPIOZeroError, OutputDevice

        self.settings = settings
        self.alarms = matching(settings.alarms)
        self.tripped = (latched and settings.latch) or not self.alarms.isdisjoint(active)
        self._error: str | None = None
        try:
            self.coil = OutputDevice(
                settings.pin,
                active_high=settings.active_high,
                initial_value=self.tripped != settings.energised_when_healthy,
                pin_factory=factory,
            )
        except GPIOZeroError as error:
            raise ConfigError(f"relay {settings.name}: cannot use GPIO {settings.pin}: {error}") from None
        self._log("starts tripped" if self.tripped else "starts normal")

    def set(self, tripped: bool) -> None:
        """A write that fails leaves `tripped` as the pin is, so the next call tries again."""
        if tripped == self.tripped:
            return
        try:
            self.coil.value = tripped != self.settings.energised_when_healthy
            self.tripped, self._error = tripped, None
            self._log("tripped" if tripped else "released")
        except Exception as error:  # lgpio's errors have no common base with gpiozero's
            if str(error) != self._error:
                log.error("Relay %s cannot be switched: %s", self.settings.name, error)
            self._error = str(error)

    def _log(self, what: str) -> None:
        level = "high" if self.coil.pin.state else "low"
        log.info("Relay %s %s: GPIO %d is %s", self.settings.name, what, self.settings.pin, level)


class Relays:
    def __init__(
        self,
        relays: Sequence[RelaySettings],
        gpio: GpioSettings,
        *,
        active: Collection[str] = (),
        latched: Collection[str] = (),
    ) -> None:
        """Each pin is claimed at the level that the alarms and latches from before a restart call for."""
        self.factory = make_factory(gpio) if relays else None
        self._relays: list[_Relay] = []
        try:
            for each in relays:
                self._relays.append(_Relay(each, self.factory, active, each.name in latched))
        except ConfigError:
            self.close()
            raise

    @property
    def tripped(self) -> dict[str, bool]:
        return {relay.settings.name: relay.tripped for relay in self._relays}

    @property
    def latched(self) -> list[str]:
        return [relay.settings.name for relay in self._relays if relay.settings.latch and relay.tripped]

    def follow(self, active: Collection[str], *, reset_latches: bool = False) -> None:
        """Set every relay from the active alarms. A reset does not release one whose alarm stands."""
        for relay in self._relays:
            held = relay.settings.latch and relay.tripped and not reset_latches
            relay.set(held or not relay.alarms.isdisjoint(active))

    def close(self) -> None:
        """Every coil goes off, as in a power cut: a stopped monitor must not go on signalling health."""
        for relay in self._relays:
            with suppress(Exception):  # one bad pin must not keep the others on
                relay.coil.off()
                relay.coil.close()
        self._relays = []
        if self.factory:
            self.factory.close()
            self.factory = None
