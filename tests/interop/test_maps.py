"""Web and desktop clients pan over real towns, borders and counties, `init`'s definition.

With MAPS=all, it replays every layer on MapServer, QGIS Server and pygeoapi, and prints a table.
"""

import json
import math
import os
import random
import re
from collections import Counter
from urllib.parse import quote, urlsplit

import pytest
import requests
from tap import Tap

from support import BINARIES, run

IS_FULL = os.environ.get("MAPS") == "all"
PANS = 200
URN = "urn:ogc:def:crs:EPSG::4326"
GET = "/wfs?SERVICE=WFS&REQUEST=GetFeature"
JSON = "outputFormat=application/json"


def items(layer, limit, *box):
    return f"/collections/{layer}/items?limit={limit}&bbox={','.join(map(str, box))}"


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
    if server == "pygeoapi":
        return items(layer, 1000, w, s, e, n)
    if server == "qgis":
        return f"{GET}&VERSION=1.1.0&TYPENAME={layer}&SRSNAME=EPSG:4326&BBOX={w},{s},{e},{n}"
    page = "STARTINDEX=0&COUNT=1000"
    return f"{GET}&VERSION=2.0.0&TYPENAMES={layer}&{page}&SRSNAME={URN}&BBOX={s},{w},{n},{e},{URN}"


def gdal(server, layer, w, s, e, n):
    if server == "pygeoapi":
        return items(layer, 10, w, s, e, n)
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
        (500_000 + (x + 87) * 89_200, 4_095_000 + (y - 37) * 111_000) for x, y in [(w, s), (e, n)]
    ]
    crs = "EPSG:32616" if server == "qgis" else "urn:ogc:def:crs:EPSG::32616"
    box = ",".join(f"{x},{y}" for x, y in corners)
    asked = "1.1.0&TYPENAME" if server == "qgis" else "2.0.0&COUNT=1000&TYPENAMES"
    return f"{GET}&VERSION={asked}={layer}&SRSNAME={crs}&BBOX={box},{crs}"


CLIENTS = [openlayers, leaflet, qgis, gdal]


def pans():
    """Views at three scales, each near the one before."""
    chance, x, y = random.Random(1), -85.5, 36.8
    for _ in range(PANS):
        width = chance.choice([0.25, 0.5, 1.0])
        x = min(max(x + chance.uniform(-width, width) / 2, -86.75), -84.25)
        y = min(max(y + chance.uniform(-width, width) / 3, 35.8), 37.8)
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


def next_page(text):
    """The target of the link that GDAL would follow, if there is one."""
    if text.startswith("{"):
        links = [it["href"] for it in json.loads(text).get("links", []) if it["rel"] == "next"]
    else:
        links = [it.replace("&amp;", "&") for it in re.findall(r' next="([^"]*)"', text)]
    return next((f"{it.path}?{it.query}" for it in map(urlsplit, links)), None)


def replay(session, origin, entry, targets, is_ordered):
    """Counts each request under "hit", "WRONG", or the reason for its miss."""
    outcomes = Counter()
    for target in targets:
        while target:
            direct, ours = session.get(origin + target), session.get(entry + target)
            assert direct.ok and "Exception" not in direct.text, direct.text
            status = ours.headers["Cache-Status"]
            texts = (re.sub(r"127\.0\.0\.1:\d+", "", it.text) for it in [direct, ours])
            expected, found = (content(text, is_ordered) for text in texts)
            if found != expected:
                print("wrong:", target, status)
                outcomes["WRONG"] += 1
            else:
                outcomes["hit" if "; hit" in status else status.split("detail=")[-1]] += 1
            target = next_page(ours.text)
    return outcomes


def rows(server):
    """Each is a layer and a client."""
    if not IS_FULL:
        layers = ["counties", "borders", "counties_gpkg", "towns_gpkg"]
        return zip(layers, CLIENTS, strict=True)
    kinds = ["towns", "borders", "counties"]
    if server == "pygeoapi":
        return [(layer, client) for layer in kinds for client in [qgis, gdal]]
    stores = ["", "_gpkg", "_postgis"] if server == "mapserver" else ["", "_gpkg"]
    in_degrees = [(kind + store, it) for store in stores for kind in kinds for it in CLIENTS]
    return in_degrees + [("grid", client) for client in [openlayers, qgis, in_a_grid]]


@pytest.mark.parametrize("server", ["mapserver", "qgis", "pygeoapi"] if IS_FULL else ["mapserver"])
def test_pans_are_answered_as_the_origin_would(lab, server):
    if server == "pygeoapi":
        tap, path = Tap(lab.server("ogcapi_cities.py", "--layers")), "/"
    else:
        tap, path = Tap(lab.server("wfs_layers.py", server, *["--postgis"] * IS_FULL)), "/wfs"
    definition = lab.folder / "service.toml"
    definition.write_text(run(BINARIES / "cellway", "init", tap.url + path))

    results, session = [], requests.Session()
    for number, (layer, client) in enumerate(rows(server)):
        router = lab.router(f"cold-{number}", "--service", definition)
        tap.take()
        targets = (client(server, layer, *box) for box in pans())
        outcomes = replay(session, tap.url, router.listen, targets, is_ordered="_" not in layer)
        router.process.terminate()
        counts = tap.take()
        hits = outcomes.pop("hit", 0)
        share = hits / (hits + outcomes.total())
        calls, size = (counts["router", it] / counts["direct", it] for it in ["calls", "size"])
        figures = f"{share:4.0%} hits, {calls:.2f} of the calls, {size:.2f} of the bytes"
        print(f"{server:10} {layer:17} {client.__name__:11} {figures}", dict(outcomes))
        results.append((share, size, outcomes["WRONG"]))
    assert not any(wrong for _, _, wrong in results)
    assert IS_FULL or all(share >= 0.6 and size <= 1 for share, size, _ in results)
