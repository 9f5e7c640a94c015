"""A table of azimuth and relative field, read into a composite pattern."""

from bisect import bisect_right
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from fmwatch.site.table import Number, Row, Table, read_table, words

AZIMUTH_WORDS = ("azimuth", "azimuths", "az", "azi", "azim", "azimut", "bearing", "angle", "radial")
DEGREE_UNITS = ("°", "°t", "° t", "deg", "degree", "degrees")
_HORIZONTAL = {"horizontal", "horiz", "horz", "hor", "h", "hpol", "eh"}
_VERTICAL = {"vertical", "vert", "ver", "v", "vpol", "ev"}
_FIELD = {"field", "fields", "relfield", "relative", "rel", "composite", "e", "db", "value"}
_DOWN = {"down", "below", "attenuation", "loss", "suppression"}
_PERCENT = {"%", "percent", "pct"}
_NOT_FIELD = {"dbk", "dbw", "dbm", "dbi", "dbd", "dbu", "dbuv", "dbμv", "erp", "kw", "watts", "mv", "phase"}

# A measured pattern may overshoot a little. Beyond these, the column is not relative to the maximum.
_MOST_FIELD = 1.5
_MOST_DB = 1.0
# A spreadsheet drops the zeros of 0.800, so few digits do not mean a coarse table.
_COARSEST_FIELD, _COARSEST_DB = 0.01, 0.1


class Radial(NamedTuple):
    azimuth_deg: float
    field: float
    rounding: float  # half the table's last digit, as a field


@dataclass(frozen=True)
class Pattern:
    path: Path
    radials: tuple[Radial, ...]  # by azimuth, from 0 to below 360
    from_db: bool = False

    def field_at(self, bearing_deg: float) -> float:
        """The relative field, on a straight line between the radials on either side."""
        bearing_deg %= 360
        index = bisect_right(self.radials, bearing_deg, key=lambda each: each.azimuth_deg)
        before, after = self.radials[index - 1], self.radials[index % len(self.radials)]
        gap_deg = (after.azimuth_deg - before.azimuth_deg) % 360 or 360
        share = (bearing_deg - before.azimuth_deg) % 360 / gap_deg
        return before.field + share * (after.field - before.field)


def read_pattern(path: Path) -> Pattern:
    """The larger of the horizontal and vertical field on each radial. Raises FmwatchError."""
    table = read_table(path)
    if not any(len(row.cells) > 1 for row in table.rows):
        raise table.error("holds no rows of azimuth and relative field")
    seen: dict[float, tuple[Row, float, list[tuple[float, float]]]] = {}
    from_db = False
    blocks = _blocks(table)
    entries = [
        (row, block)
        for block in blocks
        for row in table.rows
        if len(blocks) == 1 or any(map(row.cell, block))
    ]
    columns = []
    for place in range(1, len(blocks[0])):
        heading = table.header[blocks[0][place]] if table.header else ""
        numbers = [table.number(row, block[place], "field", ("%", "db")) for row, block in entries]
        said = words(heading) | {each.unit for each in numbers}
        from_db |= _in_db(said)
        columns.append((_from_db if _in_db(said) else _from_field)(table, said, numbers))
    for (row, block), *fields in zip(entries, *columns, strict=True):
        typed = table.number(row, block[0], "azimuth", DEGREE_UNITS).value
        if abs(typed) > 360:
            raise table.error(f"the azimuth {typed:g}° is beyond 360°", row)
        first, first_typed, earlier = seen.setdefault(round(typed % 360, 6) % 360, (row, typed, fields))
        if earlier != fields:
            raise table.error(
                f"{typed:g}° repeats the {first_typed:g}° of line {first.line} with another field", row
            )
    radials = tuple(Radial(azimuth, *max(seen[azimuth][2])) for azimuth in sorted(seen))
    if not any(each.field > 1e-6 for each in radials):
        raise table.error("every field is zero")
    return Pattern(path, radials, from_db)


def _blocks(table: Table) -> list[list[int]]:
    """An azimuth's column, then its fields'. A printed table may set several such blocks side by side."""
    if not table.header:
        return [_unnamed(table)]
    azimuths = table.columns(*AZIMUTH_WORDS) or table.columns("deg", "degree", "degrees", "°")[:1]
    if not azimuths:
        raise table.error("no column is headed azimuth; use azimuth,field or azimuth,horizontal,vertical")
    starts = [0, *azimuths[1:], len(table.header)]
    blocks = [
        [azimuth, *_field_columns(table, [each for each in range(start, end) if each != azimuth])]
        for azimuth, start, end in zip(azimuths, starts, starts[1:], strict=False)
    ]
    if len({tuple(table.header[each].lower() for each in block) for block in blocks}) > 1:
        raise table.error("has several azimuth columns with different headings; keep one pattern in a file")
    return blocks


def _unnamed(table: Table) -> list[int]:
    width = max(len(row.cells) for row in table.rows)
    split_at_commas = width == 3 and all(row.cell(1) in ("0", "1") for row in table.rows)
    if width > 3 or split_at_commas:
        raise table.error(
            "its columns are ambiguous; add a header, azimuth,field or azimuth,horizontal,vertical, "
            "and use semicolons with decimal commas"
        )
    return list(range(width))


def _in_db(said: set[str]) -> bool:
    return bool(said & {"db", "decibel", "decibels"})


def _field_columns(table: Table, columns: list[int]) -> list[int]:
    said = {each: words(table.header[each]) for each in columns}
    usable = [
        each
        for each in columns
        if not said[each] & _NOT_FIELD and (_in_db(said[each]) or not said[each] & {"power", "gain"})
    ]

    def named(names: set[str]) -> list[int]:
        found = [each for each in usable if said[each] & names]
        return [each for each in found if not _in_db(said[each])] or found

    horizontal, vertical = named(_HORIZONTAL), named(_VERTICAL)
    polarized = sorted({*horizontal, *vertical})
    plain = [each for each in named(_FIELD | _PERCENT) if not said[each] & (_HORIZONTAL | _VERTICAL)]
    if len(horizontal) == len(vertical) == 1:
        return polarized
    if len(plain) == 1 and not polarized:
        return plain
    if len(usable) == 1:
        return usable
    headings = ", ".join(repr(table.header[each][:30]) for each in columns[:6])
    raise table.error(
        f"cannot tell the relative field from the columns {headings}; "
        "head it field, or horizontal and vertical, with dB if it is in dB below the maximum"
    )


def _from_db(table: Table, said: set[str], numbers: list[Number]) -> list[tuple[float, float]]:
    values = [each.value for each in numbers]
    if said & _DOWN and min(values) >= 0:
        values = [-each for each in values]
    if said & _PERCENT or max(values) > _MOST_DB or (max(values) > 0 and min(values) >= 0):
        raise table.error(
            f"a dB column that runs from {min(values):g} to {max(values):g} is ambiguous; "
            "give 0 dB at the maximum and negative values elsewhere, or head it 'dB down'"
        )
    share = 10 ** (min(_COARSEST_DB, *(each.step for each in numbers)) / 2 / 20) - 1
    return [(field, field * share) for field in (10 ** (each / 20) for each in values)]


def _from_field(table: Table, said: set[str], numbers: list[Number]) -> list[tuple[float, float]]:
    low, high = min(each.value for each in numbers), max(each.value for each in numbers)
    scale = 100 if said & _PERCENT or (high == 100 and not _in_db(words(table.title))) else 1
    if low < 0 or high > _MOST_FIELD * scale or (scale == 100 and 0 < high <= _MOST_FIELD):
        raise table.error(
            f"fields from {low:g} to {high:g} are ambiguous: relative field runs from 0 to 1, "
            "and the header must say dB or % where, and only where, that is the unit"
        )
    if len({each.unit for each in numbers if each.value}) > 1:
        raise table.error("some fields are marked % and some are not")
    rounding = min(_COARSEST_FIELD, *(each.step / scale for each in numbers)) / 2
    return [(each.value / scale, rounding) for each in numbers]
