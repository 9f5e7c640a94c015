"""A record of the pins that the daemon drives, so that they can be made safe whatever the settings become."""

import json
import logging
import os
from contextlib import suppress
from pathlib import Path

from fmwatch.config import Config
from fmwatch.config.locate import history_path
from fmwatch.config.schema import GpioSettings, RelaySettings
from fmwatch.errors import ConfigError
from fmwatch.service.instance import digest, is_running

log = logging.getLogger(__name__)

STATE_FOLDER = Path("/var/lib/fmwatch")

Wiring = list[tuple[GpioSettings, RelaySettings]]


def _systemd_folders() -> list[Path]:
    """ExecStopPost is told of these too. The first is in memory, so a bad disk does not matter."""
    names = (os.environ.get(each, "").partition(":")[0] for each in ("RUNTIME_DIRECTORY", "STATE_DIRECTORY"))
    return [Path(name) for name in names if name]


def _name(file: Path) -> str:
    return f"pins-{digest(file)}.json"


def record(file: Path, config: Config) -> None:
    text = json.dumps(
        {
            "history": str(config.history.path),
            "gpio": config.gpio.model_dump(),
            "relays": [relay.model_dump() for relay in config.relays],
        }
    )
    for folder in dict.fromkeys([*_systemd_folders(), config.history.path.parent]):
        path = folder / _name(file)
        with suppress(OSError, ValueError):
            if path.read_text() == text:
                continue
        try:
            draft = path.with_suffix(".new")
            draft.write_text(text)
            draft.replace(path)
        except OSError as error:
            log.warning("Cannot note the relays' pins in %s: %s", folder, error.strerror)


def recorded(file: Path) -> tuple[Path, Wiring] | None:
    """The history and the pins of the last daemon that ran with this settings file."""
    folders = _systemd_folders()
    with suppress(ConfigError):
        folders.append(history_path(file).parent)
    for folder in (*folders, file.parent, STATE_FOLDER):
        with suppress(OSError, ValueError, KeyError, TypeError):
            saved = json.loads((folder / _name(file)).read_text())
            gpio = GpioSettings.model_validate(saved["gpio"])
            return Path(saved["history"]), [(gpio, RelaySettings.model_validate(r)) for r in saved["relays"]]
    return None


def running_history(file: Path) -> Path | None:
    """The history of the daemon that runs with this settings file, which may since name another."""
    history, _ = recorded(file) or (None, None)
    return history if history and is_running(history) else None


def find_history(file: Path) -> Path:
    """Where to ask for the daemon."""
    return running_history(file) or history_path(file)
