"""fmwatch run"""

import signal
from pathlib import Path

import click

from fmwatch.config import load_config

STDERR = 2


@click.command()
@click.option(
    "--config", "file", required=True, type=click.Path(path_type=Path), metavar="FILE", help="The settings."
)
def run(file: Path) -> None:
    """Watch the station until SIGTERM or Ctrl-C. SIGUSR1 resets latched relays."""
    from fmwatch.service.logs import logging_to
    from fmwatch.service.loop import Service

    service = Service(load_config(file))
    signal.signal(signal.SIGTERM, lambda *_: service.stop())
    signal.signal(signal.SIGINT, lambda *_: service.stop())
    signal.signal(signal.SIGUSR1, lambda *_: service.reset_latches())
    signal.signal(signal.SIGHUP, lambda *_: None)  # a dropped terminal must not end the watch
    with logging_to(STDERR):
        service.run()
