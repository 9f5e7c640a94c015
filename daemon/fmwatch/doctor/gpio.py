"""The relays' pins. No line is ever claimed, since even a claim as input can move a relay."""

import tempfile
from contextlib import chdir, closing
from typing import Any

from fmwatch.config import Config
from fmwatch.doctor.check import Check
from fmwatch.errors import ConfigError
from fmwatch.outputs.pins import make_factory

_LINE_IN_USE = 1  # in lgpio's mode bits: by the kernel, or by another process
_NEXT = "prove the wiring with `fmwatch relays test`"


def check_gpio(config: Config, status: dict[str, Any] | None) -> Check:
    if not config.relays:
        return Check("gpio", "skipped", "there are no [[relays]]")
    if config.gpio.backend == "mock":
        return Check("gpio", "warn", "the pins are mock: no relay will move", 'Set gpio.backend = "lgpio".')
    pins = ", ".join(str(relay.pin) for relay in config.relays)
    try:
        # lgpio makes a pipe in the working folder when it is imported.
        with (
            tempfile.TemporaryDirectory() as folder,
            chdir(folder),
            closing(make_factory(config.gpio)) as chip,
        ):
            import lgpio

            used = [
                each for each in config.relays if lgpio.gpio_get_mode(chip._handle, each.pin) & _LINE_IN_USE
            ]
    except ConfigError as error:
        fix = "Run deploy/install.sh, which adds lgpio and the gpio group, and check gpio.chip."
        return Check("gpio", "fail", str(error), fix)
    if status is not None:
        if len(used) < len(config.relays) or any(each.name not in status.get("relays", ()) for each in used):
            detail = "the daemon does not hold every relay in the settings"
            return Check("gpio", "fail", detail, "Run `sudo systemctl restart fmwatch`.")
        return Check("gpio", "pass", f"GPIO {pins}: claimed, and the daemon runs; {_NEXT}")
    if used:
        fix = "`gpioinfo` names its user. Stop that, remove its overlay from config.txt, or take another pin."
        return Check("gpio", "fail", f"GPIO {used[0].pin}, for relay {used[0].name}, is in use", fix)
    return Check("gpio", "pass", f"GPIO {pins}: free, and the chip opens; {_NEXT}")
