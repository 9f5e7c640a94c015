"""Stands in for the lgpio module, so that gpiozero's own lgpio code runs. Put it in sys.modules["lgpio"]."""

SET_PULL_UP, SET_PULL_DOWN, SET_PULL_NONE = 32, 64, 128
RISING_EDGE, FALLING_EDGE, BOTH_EDGES = 1, 2, 3
_IS_OUTPUT = 2

labels = {}  # chip number -> label
lines = {}  # (chip, gpio) -> all that a probe would have seen: 0, 1, "up", "down" or "floating"
busy = set()  # GPIO numbers that fail


class error(Exception):
    pass


def reset(chips):
    for table in (labels, lines, busy):
        table.clear()
    labels.update(chips)


def gpiochip_open(chip):
    if chip not in labels:
        raise error("can not open gpiochip")
    return chip


def gpiochip_close(handle):
    return 0


def gpio_get_chip_info(handle):
    return [0, 54, f"gpiochip{handle}", labels[handle]]


def gpio_claim_input(handle, gpio, flags=0):
    _set(handle, gpio, {SET_PULL_UP: "up", SET_PULL_DOWN: "down"}.get(flags, "floating"))


def gpio_claim_output(handle, gpio, level=0, flags=0):
    _set(handle, gpio, int(level))


def gpio_write(handle, gpio, level):
    _set(handle, gpio, int(level))


def gpio_read(handle, gpio):
    return int(lines[handle, gpio][-1] in (1, "up"))


def gpio_get_mode(handle, gpio):
    return _IS_OUTPUT if lines[handle, gpio][-1] in (0, 1) else 0


def _set(handle, gpio, state):
    if gpio in busy:
        raise error("GPIO busy")
    seen = lines.setdefault((handle, gpio), [])
    if seen[-1:] != [state]:
        seen.append(state)
