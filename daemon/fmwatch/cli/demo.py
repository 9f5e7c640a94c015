"""fmwatch demo"""

import signal
from pathlib import Path
from tempfile import TemporaryDirectory

import click

STDOUT = 1


@click.command()
def demo() -> None:
    """Watch a simulated station go wrong and recover. Needs no hardware."""
    from fmwatch.demo import play
    from fmwatch.service.logs import logging_to

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the broker is stopped too
    click.echo("The real daemon, on a simulated transmitter and dongle, with mock GPIO pins.")
    with TemporaryDirectory(prefix="fmwatch-demo-") as folder, logging_to(STDOUT, "   log: %(message)s"):
        play(Path(folder))
