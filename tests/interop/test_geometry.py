"""Holds the router's test of shapes against GEOS, on random shapes in each format."""

import json
import math
import random
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import pytest
import requests
import shapely

DEFINITION = """name = "shapes"
origin = "http://127.0.0.1:{port}"
path = "/"
ttl = "1h"
dimension = [{{ name = "x", min = -180, max = 180 }}, {{ name = "y", min = -90, max = 90 }}]
[[operation]]
name = "Find"
when = "param:w"
region.x = {{ low = "param:w", high = "param:e" }}
region.y = {{ low = "param:s", high = "param:n" }}
envelope.constant = true
[operation.records]
each = "{each}"
id = "{id}"
order = "id"
geometry = {{ from = "{geometry}", axes = ["x", "y"] }}
"""
JSON = {"each": "json:$.features[*]", "id": "json:@.id", "geometry": "json:@.geometry"}
XML = {"each": "xpath:/features/feature", "id": "xpath:@id", "geometry": "xpath:."}
# Half of all coordinates are multiples of this, so that shapes and boxes often just touch.
GRID = 1 / 64


def coordinate(chance, value):
    return round(value / GRID) * GRID if chance.random() < 0.5 else value


def star(chance, x, y, least, most):
    corners = chance.choice([5, 7, 12, 150])
    turns = (2 * math.pi * corner / corners for corner in range(corners))
    reaches = ((turn, chance.uniform(least, most)) for turn in turns)
    return [(x + reach * math.cos(turn), y + reach * math.sin(turn)) for turn, reach in reaches]


def part(chance, kind, x, y):
    if kind == "point":
        return shapely.Point(coordinate(chance, x), coordinate(chance, y))
    if kind == "line":
        points = []
        for _ in range(chance.choice([2, 3, 10, 130])):
            x, y = (coordinate(chance, it + chance.uniform(-0.04, 0.04)) for it in (x, y))
            points.append((x, y))
        return shapely.LineString(points)
    holes = [star(chance, x, y, 0.05, 0.07)] if chance.random() < 0.5 else []
    return shapely.Polygon(star(chance, x, y, 0.1, 0.16), holes)


def shape(chance, has_collections):
    x, y = chance.uniform(0, 2), chance.uniform(0, 2)
    kinds = ["point", "line", "area"]
    if has_collections and chance.random() < 0.2:
        parts = [part(chance, kind, x + 0.35 * at, y) for at, kind in enumerate(kinds)]
        return shapely.GeometryCollection(parts)
    kind = chance.choice(kinds)
    parts = [part(chance, kind, x + 0.35 * at, y - 0.1 * at) for at in range(chance.randint(1, 2))]
    joined = [shapely.multipoints, shapely.multilinestrings, shapely.multipolygons]
    return parts[0] if len(parts) == 1 else joined[kinds.index(kind)](parts)


def as_geojson(shape):
    return shapely.geometry.mapping(shapely.force_3d(shape, 7))


def as_esri(shape):
    parts = shapely.get_parts(shape)
    if shape.geom_type == "Point":
        return {"x": shape.x, "y": shape.y}
    if shape.geom_type == "MultiPoint":
        return {"points": [part.coords[0] for part in parts]}
    if "Line" in shape.geom_type:
        return {"paths": [list(part.coords) for part in parts]}
    return {"rings": [list(ring.coords) for ring in shapely.get_rings(parts)]}


def as_gml(shape, is_old):
    def path(name, coords):
        if is_old:
            text = " ".join(f"{x},{y}" for x, y in coords)
            return f"<g:{name}><g:coordinates>{text}</g:coordinates></g:{name}>"
        text = " ".join(f"{x} {y} 7" for x, y in coords)
        tag = "pos" if name == "Point" else "posList"
        return f'<g:{name} srsDimension="3"><g:{tag}>{text}</g:{tag}></g:{name}>'

    if shape.geom_type == "Polygon":
        names = ["outerBoundaryIs", "innerBoundaryIs"] if is_old else ["exterior", "interior"]
        rings = zip(names, shapely.get_rings(shape), strict=False)
        inside = (f"<g:{name}>{path('LinearRing', it.coords)}</g:{name}>" for name, it in rings)
        return f"<g:Polygon>{''.join(inside)}</g:Polygon>"
    if shape.geom_type in ("Point", "LineString"):
        return path(shape.geom_type, shape.coords)
    members = (f"<g:geometryMember>{as_gml(it, is_old)}</g:geometryMember>" for it in shape.geoms)
    return f"<g:MultiGeometry>{''.join(members)}</g:MultiGeometry>"


class Origin:
    def __init__(self, form, is_by_shape):
        chance = random.Random(form)
        shapes = [shape(chance, form != "esri") for _ in range(250)]
        self.tree = shapely.STRtree(shapes)
        self.predicate = "intersects" if is_by_shape else None
        self.is_xml = form.startswith("gml")
        self.texts = [self.write(form, number, it) for number, it in enumerate(shapes)]

    def write(self, form, number, shape):
        if self.is_xml:
            return f'<feature id="{number}"><at>{as_gml(shape, form == "gml2")}</at></feature>'
        geometry = as_esri(shape) if form == "esri" else as_geojson(shape)
        return json.dumps({"id": number, "geometry": geometry})

    def reply(self, target):
        asked = parse_qs(urlsplit(target).query)
        box = shapely.box(*(float(asked[end][0]) for end in "wsen"))
        texts = [self.texts[it] for it in sorted(self.tree.query(box, self.predicate))]
        if self.is_xml:
            return f'<features xmlns:g="http://www.opengis.net/gml">{"".join(texts)}</features>'
        return f'{{"features":[{",".join(texts)}]}}'

    def serve(self):
        origin = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                body = origin.reply(self.path).encode()
                self.send_response_only(200)
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

        server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        return server


@pytest.mark.parametrize(
    ("form", "is_by_shape"),
    [("geojson", True), ("geojson", False), ("esri", True), ("gml2", True), ("gml3", True)],
)
def test_boxes_find_what_geos_finds(lab, form, is_by_shape):
    origin = Origin(form, is_by_shape)
    server = origin.serve()
    definition = lab.folder / "service.toml"
    keys = XML if origin.is_xml else JSON
    definition.write_text(DEFINITION.format(port=server.server_port, **keys))
    entry, session = lab.chain(definition, names=["root"]), requests.Session()

    chance, outcomes = random.Random(1), []
    for _ in range(2000):
        west, south = (coordinate(chance, chance.uniform(0.1, 1.8)) for _ in "ws")
        width, height = (chance.choice([GRID, 0.003, 0.05, 0.2]) for _ in "en")
        target = f"/?w={west}&s={south}&e={west + width}&n={south + height}"
        answer = session.get(entry + target)
        status = answer.headers["Cache-Status"]
        assert answer.text == origin.reply(target), f"{target}: {status}"
        outcomes.append("hit" if "; hit" in status else status.split("detail=")[1])
    server.shutdown()

    # Boxes on the grid often touch a shape exactly, and those go to the origin.
    late = Counter(outcomes[1000:])
    print(f"{form}, by {'shape' if is_by_shape else 'envelope'}:", dict(late))
    assert late["hit"] >= 500 and late["on-the-edge"] <= 150
