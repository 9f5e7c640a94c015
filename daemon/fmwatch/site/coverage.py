"""73.316(c)(2)(ix)(B): the share of the community that lies inside the station's contour."""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from shapely.geometry import Polygon
from shapely.geometry.base import BaseGeometry

from fmwatch.config import Config
from fmwatch.errors import FmwatchError
from fmwatch.site import coverage_rule, geo
from fmwatch.site.coverage_radials import read_radial_contour
from fmwatch.site.coverage_rule import DEFAULT_EDITION, Share, percent
from fmwatch.site.document import Document, result_document
from fmwatch.site.geo_files import Area, is_map, read_areas
from fmwatch.site.geo_position import Position

SCOPE = "taken as given; predicting a contour is out of scope"
_NEGLIGIBLE_KM2 = 1e-6  # a square metre: the arithmetic's own noise along a shared edge


@dataclass(frozen=True)
class Study:
    contour: Path
    community: Path
    channel: int
    site: Position | None = None
    contour_name: str | None = None
    community_names: Sequence[str] = ()
    edition: str = DEFAULT_EDITION
    population_pct: float | None = None


def assess(study: Study) -> Document:
    """Raises FmwatchError where the files cannot be read or do not belong together."""
    level_dbu = coverage_rule.contour_dbu(study.channel)
    community_name, community = _community(study)
    contour_name, outlines = _contour(study, level_dbu)
    middle = geo.centre(community)
    outlines = [geo.near(each, middle.longitude) for each in outlines]
    apart_km, _ = geo.distance_and_bearing(middle, geo.centre(outlines[0]))
    if apart_km > geo.IMPLAUSIBLE_KM:
        raise FmwatchError(
            f"the contour and the community are {apart_km:.0f} km apart: "
            "look for a lost minus sign, swapped latitude and longitude, or the wrong file"
        )
    whole_km2 = geo.area_km2(community)
    shares = [_share_pct(community, each) for each in outlines]
    share = Share(shares[0], min(shares), max(shares))
    measurements = {
        "covered_pct": percent(share.pct),
        "community_km2": round(whole_km2, 6),
        "covered_km2": round(whole_km2 * share.pct / 100, 6),
        "uncovered_km2": round(whole_km2 * (1 - share.pct / 100), 6),
        "population_pct": study.population_pct,
        "channel": study.channel,
        "contour_dbu": level_dbu,
        "contour_name": contour_name or None,
        "community_name": community_name or None,
        "edition": study.edition,
    }
    finding = coverage_rule.judge(study.channel, share, study.edition, study.population_pct)
    return result_document(measurements, [finding])


def from_settings(config: Config) -> Document | None:
    """None unless `[site]` names both the contour and the community."""
    site = config.site_facts
    if site.contour is None or site.community is None:
        return None
    study = Study(
        site.contour,
        site.community,
        site.channel or coverage_rule.channel_of(config.station.frequency_mhz * 1e6),
        Position(*site.position) if site.position else None,
        site.contour_name,
        site.community_names,
        str(site.coverage_edition),
        site.population_pct,
    )
    return assess(study)


def coverage_lines(m: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The document's measurements in words."""
    named = f" ({m['contour_name']})" if m["contour_name"] else ""
    yield "Channel", str(m["channel"])
    yield "Contour", f"{m['contour_dbu']:g} dBu{named}, {SCOPE}"
    yield "Community", f"{m['community_km2']:.3f} km² {m['community_name'] or ''}".strip()
    yield "Covered", f"{m['covered_km2']:.3f} km², {m['covered_pct']:g} %"
    yield "Not covered", f"{m['uncovered_km2']:.3f} km²"


def _share_pct(community: BaseGeometry, contour: BaseGeometry) -> float:
    inside = geo.area_km2(community.intersection(contour))
    outside = geo.area_km2(community.difference(contour))
    if inside < _NEGLIGIBLE_KM2 or outside < _NEGLIGIBLE_KM2:
        return 100.0 if inside > outside else 0.0
    return round(100 * inside / (inside + outside), 9)


def _community(study: Study) -> tuple[str, BaseGeometry]:
    areas = read_areas(study.community)
    if study.community_names:
        areas = [area for name in study.community_names for area in _named(areas, name)]
    elif len({area.name for area in areas}) > 1:
        raise FmwatchError(
            f"{study.community}: holds several places ({_names(areas)}); "
            "choose with --community-name (site.community_names), once for each part"
        )
    return ", ".join(dict.fromkeys(area.name for area in areas if area.name)), geo.joined(_parts(areas))


def _contour(study: Study, level_dbu: float) -> tuple[str, list[BaseGeometry]]:
    """Its name, and its likeliest outline followed by any other that fits the file."""
    path = study.contour
    if not is_map(path):
        if study.site is None:
            raise FmwatchError(
                f"{path}: is not GeoJSON or KML; distances by azimuth need the antenna's place, "
                "from --site (site.latitude and site.longitude)"
            )
        return "", list(read_radial_contour(path, study.site, level_dbu))
    areas = read_areas(path)
    if study.contour_name:
        areas = _named(areas, study.contour_name)
    fitting = [area for area in areas if area.level_dbu == level_dbu]
    if not fitting and (levels := sorted({area.level_dbu for area in areas if area.level_dbu})):
        raise FmwatchError(
            f"{path}: channel {study.channel} needs the {level_dbu:g} dBu contour, "
            f"but this is labelled {', '.join(f'{each:g}' for each in levels[:6])} dBu"
        )
    areas = fitting or areas
    parts = _parts(areas)
    # Merging two contours would let the larger one pass for the smaller.
    if len({area.name for area in areas}) > 1 or geo.overlap(parts):
        raise FmwatchError(
            f"{path}: holds several contours ({_names(areas)}); "
            f"choose the {level_dbu:g} dBu one with --contour-name (site.contour_name), or keep only that one"
        )
    return areas[0].name, [geo.joined(parts)]


def _parts(areas: Sequence[Area]) -> list[Polygon]:
    return [part for area in areas for part in area.polygons()]


def _named(areas: list[Area], name: str) -> list[Area]:
    if found := [area for area in areas if _folded(area.name) == _folded(name)]:
        return found
    raise FmwatchError(f"{areas[0].path}: has nothing named {name[:60]!r}, only {_names(areas)}")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _names(areas: Sequence[Area]) -> str:
    names = [repr(area.name[:50]) if area.name else "unnamed" for area in areas]
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
