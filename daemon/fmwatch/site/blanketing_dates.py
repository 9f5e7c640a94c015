"""Calendar dates as people type them. One that could be read two ways is refused."""

import re
from datetime import date

from fmwatch.errors import FmwatchError

_MONTHS = "january february march april may june july august september october november december"
_YEARS = range(1940, 2200)  # FM broadcasting is no older


def parse_date(text: str) -> date:
    """`2024-03-05`, `5 March 2024`, `Mar 5th, 2024`, or `3/25/2024` where only one order gives a date."""
    plain = re.sub(r"(?<=\d)(st|nd|rd|th)\b|\bof\b", "", text.strip().lower())
    plain = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", plain)
    words = re.findall(r"[a-z]+|[0-9]{1,5}|[^\s,./\u2013-]", plain)
    named = [str(n) for word in words for n, month in enumerate(_MONTHS.split(), 1) if _short(word, month)]
    numbers = [word for word in words if word.isascii() and word.isdigit()]
    years = [number for number in numbers if len(number) == 4]
    if len(words) != 3 or len(named) > 1 or len(named + numbers) != 3 or len(years) != 1:
        raise FmwatchError(f"{text[:40]!r} is not a date with a four-digit year: write it like 2024-03-25")
    first, second = named + [number for number in numbers if len(number) != 4]
    orders = [(first, second)] if named or words[0] == years[0] else [(first, second), (second, first)]
    dates = sorted({day for order in orders if (day := _date(years[0], *order))})
    if not dates:
        raise FmwatchError(f"{text[:40]!r} is not a day in the calendar from {_YEARS[0]} to {_YEARS[-1]}")
    if len(dates) > 1:
        raise FmwatchError(f"{text[:40]!r} is ambiguous: write {dates[0]} or {dates[1]}")
    return dates[0]


def _short(word: str, month: str) -> bool:
    return len(word) >= 3 and month.startswith(word)


def _date(year: str, month: str, day: str) -> date | None:
    try:
        return date(int(year), int(month), int(day)) if int(year) in _YEARS else None
    except ValueError:
        return None
