"""A private Mosquitto on loopback, and a subscriber that stands for the operations center."""

import os
import shutil
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

HOST = "127.0.0.1"
START_S = 5.0


@contextmanager
def private_broker(folder: Path) -> Iterator[int | None]:
    """Its port, or None where Mosquitto is missing or will not start."""
    # Debian installs it in /usr/sbin, which is not on an ordinary user's PATH.
    program = shutil.which("mosquitto", path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"]))
    if not program:
        yield None
        return
    with socket.create_server((HOST, 0)) as probe:
        port = probe.getsockname()[1]
    settings = folder / "mosquitto.conf"
    settings.write_text(f"listener {port} {HOST}\nallow_anonymous true\n")
    process = subprocess.Popen(
        [program, "-c", settings], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    try:
        yield port if _comes_up(process, port) else None
    finally:
        process.kill()
        process.wait()


def _comes_up(process: subprocess.Popen[bytes], port: int) -> bool:
    deadline_s = time.monotonic() + START_S
    while process.poll() is None and time.monotonic() < deadline_s:
        with suppress(OSError), socket.create_connection((HOST, port), timeout=1):
            return True
        time.sleep(0.05)
    return False


@contextmanager
def subscription(port: int, topic: str, receive: Callable[[str, str], None]) -> Iterator[None]:
    subscribed = threading.Event()
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_subscribe = lambda *_: subscribed.set()
    client.on_message = lambda _client, _data, message: receive(message.topic, message.payload.decode())
    client.connect(HOST, port)
    client.subscribe(topic, qos=1)
    client.loop_start()
    try:
        subscribed.wait(START_S)
        yield
    finally:
        client.disconnect()
        client.loop_stop()
