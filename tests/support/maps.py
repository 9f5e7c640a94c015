"""Map files for the site commands, and a way to run those."""

import json

import pytest

from fmwatch.cli import main


def run_site(capsys, *arguments):
    """The exit code, the document (None if nothing was printed) and stderr."""
    with pytest.raises(SystemExit) as stop:
        main(["site", *map(str, arguments), "--json"])
    out, err = capsys.readouterr()
    return stop.value.code, json.loads(out) if out else None, err


def refusal(outcome):
    code, document, err = outcome
    assert (code, document, err.count("\n")) == (2, None, 1)
    return err


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def feature(*rings, **properties):
    geometry = {"type": "Polygon", "coordinates": rings}
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def collection(*features):
    return json.dumps({"type": "FeatureCollection", "features": features})


def coordinates(ring):
    return "<coordinates>\n" + "\n".join(f"{x},{y},0" for x, y in ring) + "\n</coordinates>"


def kml(**placemarks):
    """Each keyword is a placemark's name, and its value the geometry's XML."""
    body = "".join(f"<Placemark><name>{name}</name>{xml}</Placemark>" for name, xml in placemarks.items())
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document><Folder>{body}</Folder></Document></kml>'
    )


def kml_line(ring):
    return f"<LineString>{coordinates(ring)}</LineString>"


def kml_polygon(outer, *holes):
    sides = [("outerBoundaryIs", outer), *(("innerBoundaryIs", hole) for hole in holes)]
    rings = "".join(f"<{tag}><LinearRing>{coordinates(ring)}</LinearRing></{tag}>" for tag, ring in sides)
    return f"<Polygon>{rings}</Polygon>"
