"""Web and desktop clients pan over points, lines and areas, with `init`'s definition unedited.

With MAPS=all, it replays every layer on MapServer and on QGIS Server, and prints a table.
"""

import json
import math
import os
import random
import re
from collections import Counter
from urllib.parse import quote

import pytest
import requests

from support import BINARIES, run

IS_FULL = os.environ.get("MAPS") == "all"
PANS = 200
URN = "urn:ogc:def:crs:EPSG::4326"
GET = "/wfs?SERVICE=WFS&REQUEST=GetFeature"
JSON = "outputFormat=application/json"


def openlayers(_server, layer, w, s, e, n):
    def metres(lon, lat):
        angles = math.radians(lon), math.asinh(math.tan(math.radians(lat)))
        return ",".join(str(angle * 6378137) for angle in angles)

    box = f"{metres(w, s)},{metres(e, n)},EPSG:3857"
    return f"{GET}&version=1.1.0&typename={layer}&{JSON}&srsname=EPSG:3857&bbox={box}"


def leaflet(_server, layer, w, s, e, n):
    page = f"maxFeatures=3000&{JSON}&_={round(w * 1e11)}"
    return f"{GET}&version=1.0.0&typeName={layer}&{page}&srsName=EPSG:4326&bbox={w},{s},{e},{n}"


def qgis(server, layer, w, s, e, n):
    if server == "qgis":
        return f"{GET}&VERSION=1.1.0&TYPENAME={layer}&SRSNAME=EPSG:4326&BBOX={w},{s},{e},{n}"
    page = "STARTINDEX=0&COUNT=1000"
    return f"{GET}&VERSION=2.0.0&TYPENAMES={layer}&{page}&SRSNAME={URN}&BBOX={s},{w},{n},{e},{URN}"


def gdal(server, layer, w, s, e, n):
    if server == "qgis":
        box = (
            '<Filter xmlns="http://www.opengis.net/ogc" xmlns:gml="http://www.opengis.net/gml">'
            "<BBOX><PropertyName>geometry</PropertyName><gml:Box>"
            f"<gml:coordinates>{w},{s} {e},{n}</gml:coordinates></gml:Box></BBOX></Filter>"
        )
        return f"{GET}&VERSION=1.1.0&TYPENAME={layer}&FILTER={quote(box)}"
    box = (
        '<Filter xmlns="http://www.opengis.net/fes/2.0" xmlns:gml="http://www.opengis.net/gml/3.2">'
        f"<BBOX><ValueReference>msGeometry</ValueReference><gml:Envelope><gml:lowerCorner>{s} {w}"
        f"</gml:lowerCorner><gml:upperCorner>{n} {e}</gml:upperCorner></gml:Envelope></BBOX></Filter>"
    )
    return f"{GET}&VERSION=2.0.0&TYPENAMES={layer}&STARTINDEX=0&COUNT=100&FILTER={quote(box)}"


def in_a_grid(server, layer, w, s, e, n):
    """QGIS again, with a project in the layer's own CRS. The view is roughly the same."""
    corners = [
        (571_000 + (x - 10) * 70_500, 5_539_000 + (y - 50) * 111_000) for x, y in [(w, s), (e, n)]
    ]
    crs = "EPSG:25832" if server == "qgis" else "urn:ogc:def:crs:EPSG::25832"
    box = ",".join(f"{x},{y}" for x, y in corners)
    asked = "1.1.0&TYPENAME" if server == "qgis" else "2.0.0&COUNT=1000&TYPENAMES"
    return f"{GET}&VERSION={asked}={layer}&SRSNAME={crs}&BBOX={box},{crs}"


CLIENTS = [openlayers, leaflet, qgis, gdal]


def pans():
    """Views at three scales, each near the one before."""
    chance, x, y = random.Random(1), 10.5, 50.5
    for _ in range(PANS):
        width = chance.choice([0.04, 0.08, 0.16])
        x = min(max(x + chance.uniform(-width, width) / 2, 10.3), 10.7)
        y = min(max(y + chance.uniform(-width, width) / 3, 50.3), 50.7)
        yield x - width / 2, y - width / 3, x + width / 2, y + width / 3


def content(text, is_ordered):
    """Without the time, white space between features and, unless it is fixed, their order."""
    text = re.sub(r'(timeStamp"?[=:])"[^"]*"', r'\1""', text)
    if text.startswith("{"):
        collection = json.loads(text)
        features = [json.dumps(it) for it in collection.pop("features")]
    else:
        member = r"(?s)<(?:wfs:member|gml:featureMember)>.*?</(?:wfs:member|gml:featureMember)>"
        features, collection = re.findall(member, text), re.sub(member, "", text).split()
    return collection, features if is_ordered else sorted(features)


def replay(session, origin, entry, targets, is_ordered):
    """Gives the reason for each miss, and counts a wrong answer as one."""
    missed = Counter()
    for target in targets:
        direct, ours = session.get(origin + target), session.get(entry + target)
        assert direct.ok and "Exception" not in direct.text, direct.text
        status = ours.headers["Cache-Status"]
        theirs = direct.text.replace(origin, entry)
        if content(ours.text, is_ordered) != content(theirs, is_ordered):
            print("wrong:", target, status)
            missed["WRONG"] += 1
        elif "; hit" not in status:
            missed[re.findall(r"detail=([\w-]+)", status)[-1]] += 1
    return missed


@pytest.mark.parametrize("server", ["mapserver", "qgis"] if IS_FULL else ["mapserver"])
def test_pans_are_answered_as_the_origin_would(lab, server):
    origin = lab.server("wfs_layers.py", server)
    definition = lab.folder / "service.toml"
    definition.write_text(run(BINARIES / "cellway", "init", f"{origin}/wfs"))
    entry, session = lab.chain(definition, names=["root"]), requests.Session()

    rows = [("areas", openlayers), ("lines", leaflet), ("areas_gpkg", qgis), ("lines_gpkg", gdal)]
    if IS_FULL:
        layers = [kind + store for store in ["", "_gpkg"] for kind in ["points", "lines", "areas"]]
        rows = [(layer, client) for layer in layers for client in CLIENTS]
        rows += [("grid", client) for client in [openlayers, qgis, in_a_grid]]
    results = []
    for layer, client in rows:
        targets = (client(server, layer, *box) for box in pans())
        missed = replay(session, origin, entry, targets, is_ordered="gpkg" not in layer)
        share = 1 - missed.total() / PANS
        print(f"{server:10} {layer:12} {client.__name__:11} {share:4.0%} hits", dict(missed))
        results.append((share, missed["WRONG"]))
    assert not any(wrong for _, wrong in results)
    assert IS_FULL or min(share for share, _ in results) >= 0.5
