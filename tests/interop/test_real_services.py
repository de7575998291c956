"""MapServer, pygeoapi and Prometheus behind a router, with nothing but `cellway init`."""

import json
import random
import re
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest
import requests
from owslib.ogcapi.features import Features
from owslib.wfs import WebFeatureService

from support import BINARIES, run

CITIES = [(48.86, 2.35), (35.68, 139.69), (51.51, -0.13)]
EPSG = "urn:ogc:def:crs:EPSG::4326"
CRS84 = "urn:ogc:def:crs:OGC:1.3:CRS84"
START = 1700006400


class Pair:
    """Puts each request to the router and to the origin, and compares."""

    def __init__(self, lab, origin, path=""):
        self.origin = origin
        self.definition = lab.init(origin + path)
        self.entry = lab.chain(self.definition, names=["root"])
        self.session = requests.Session()

    def ask(self, target, data=None, **options):
        """Returns Cache-Status."""
        method = "POST" if data else "GET"
        with ThreadPoolExecutor(1) as pool:
            direct = pool.submit(
                requests.request, method, self.origin + target, data=data, **options
            )
            ours = self.session.request(method, self.entry + target, data=data, **options)
        direct, status = direct.result(), ours.headers["Cache-Status"]
        assert self.origin not in ours.text
        theirs = direct.text.replace(self.origin, self.entry)
        # A GeoPackage gives its features in no fixed order, and WFS promises none.
        read = in_any_order if "_gpkg" in target else plain
        same = (ours.status_code, read(ours.text)) == (direct.status_code, read(theirs))
        assert same, f"{target} {data}\n{status}\n{ours.text[:2500]}\n{theirs[:2500]}"
        return status

    def share_held(self, requests):
        statuses = [self.ask(*request) for request in requests]
        missed = [status for status in statuses if "; hit" not in status]
        print(f"{len(missed)} of {len(statuses)} reached the origin:", dict(Counter(missed)))
        return 1 - len(missed) / len(statuses)

    def verify(self, target, count):
        said = run(
            BINARIES / "cellway",
            "verify",
            self.definition,
            self.origin + target,
            f"--count={count}",
        )
        assert " 0 differently" in said, said


def plain(text):
    """Without timestamps and insignificant white space."""
    text = re.sub(r'(timeStamp"?[=:])"[^"]*"', r'\1""', text)
    return json.loads(text) if text.startswith("{") else re.sub(r">\s+<", "><", text)


def in_any_order(text):
    return sorted(re.split("</?wfs:member>", plain(text)))


def boxes(seed, largest=0.3):
    """South, west, north, east."""
    chance = random.Random(seed)
    while True:
        lat, lon = (degrees + chance.uniform(-0.5, 0.5) for degrees in chance.choice(CITIES))
        height, width = chance.uniform(0.01, largest), chance.uniform(0.01, largest)
        yield tuple(round(x, 5) for x in (lat - height, lon - width, lat + height, lon + width))


def wfs_forms(s, w, n, e):
    get = "/wfs?SERVICE=WFS&REQUEST=GetFeature"
    two = f"{get}&VERSION=2.0.0&TYPENAMES=ms:cities"
    box = (
        '<Filter xmlns="http://www.opengis.net/fes/2.0" xmlns:gml="http://www.opengis.net/gml/3.2">'
        f"<BBOX><ValueReference>msGeometry</ValueReference><gml:Envelope><gml:lowerCorner>{s} {w}"
        f"</gml:lowerCorner><gml:upperCorner>{n} {e}</gml:upperCorner></gml:Envelope></BBOX></Filter>"
    )
    post = (
        '<GetFeature xmlns="http://www.opengis.net/wfs/2.0" service="WFS" version="2.0.0">'
        f'<Query typeNames="ms:cities">{box}</Query></GetFeature>'
    )
    return {
        "bbox": (f"{two}&BBOX={s},{w},{n},{e},{EPSG}",),
        "geojson": (f"{two}&BBOX={s},{w},{n},{e}&OUTPUTFORMAT=geojson",),
        "filter": (f"{two}&STARTINDEX=0&COUNT=20&FILTER={quote(box)}",),
        "second page": (f"{two}&STARTINDEX=20&COUNT=20&FILTER={quote(box)}",),
        "third page": (f"{two}&BBOX={s},{w},{n},{e},{EPSG}&COUNT=3&STARTINDEX=6",),
        "crs84": (f"{two}&BBOX={w},{s},{e},{n},{CRS84}",),
        "post": ("/wfs", post.encode()),
        "1.1": (f"{get}&VERSION=1.1.0&TYPENAME=cities&BBOX={s},{w},{n},{e},{EPSG}&MAXFEATURES=50",),
        "1.0": (f"{get}&VERSION=1.0.0&TYPENAME=cities&BBOX={w},{s},{e},{n}",),
        "unordered": (f"{two}_gpkg&BBOX={s},{w},{n},{e}",),
    }


def until_warm(pair, requests, count):
    """Placement needs some epochs as well as some requests."""
    deadline = time.monotonic() + 10
    while count > 0 or time.monotonic() < deadline:
        pair.ask(*next(requests))
        count -= 1


@pytest.mark.parametrize("cap", [[], ["--max-features", "100"]])
def test_wfs(lab, cap, tmp_path):
    pair = Pair(lab, lab.server("wfs_cities.py", *cap), "/wfs")
    pair.session.headers["Content-Type"] = "text/xml"
    chance, panning = random.Random(1), (wfs_forms(*box) for box in boxes(1))
    for forms in (next(panning) for _ in range(1000)):
        pair.ask(*forms[chance.choice(list(forms))], headers={"Content-Type": "text/xml"})
    del pair.session.headers["Content-Type"]

    def mixed():
        return (forms[chance.choice(["bbox", "geojson", "filter"])] for forms in panning)

    until_warm(pair, mixed(), 900)
    assert pair.share_held(next(mixed()) for _ in range(300)) >= 0.95

    # The same four numbers mean different boxes; and an edge, a reversed box and rubbish.
    get = "/wfs?SERVICE=WFS&REQUEST=GetFeature&TYPENAME=ms:cities&TYPENAMES=ms:cities"
    for box in ["48,2,49,3", "2,48,3,49", "50.3,6.9479,50.949,7.61667", "49,3,48,2", "a,b,c,d"]:
        for version, crs in [("1.0.0", ""), ("2.0.0", ",EPSG:4326"), ("2.0.0", f",{CRS84}")]:
            pair.ask(f"{get}&VERSION={version}&BBOX={box}{crs}")

    for version in ["1.0.0", "1.1.0", "2.0.0"]:
        client = WebFeatureService(f"{pair.entry}/wfs", version=version)
        methods = [m for operation in client.operations for m in getattr(operation, "methods", [])]
        assert methods and all(method["url"].startswith(pair.entry) for method in methods)
        for method in ["Get"] if version == "1.0.0" else ["Get", "Post"]:
            name, box = next(iter(client.contents)), (2.34, 48.85, 2.36, 48.86)
            assert b"Paris" in client.getfeature(typename=[name], bbox=box, method=method).read()

    def gdal(url, name):
        spatial = ["-spat", "2", "48.6", "2.7", "49.1"]
        run("ogr2ogr", "-f", "CSV", tmp_path / name, f"WFS:{url}/wfs", "ms:cities", *spatial)
        return (tmp_path / name).read_text(), run(
            "ogrinfo", "-q", f"WFS:{url}/wfs", "ms:cities", *spatial
        )

    through = gdal(pair.entry, "ours.csv")
    assert through == gdal(pair.origin, "theirs.csv")
    assert through[0].count("\n") > 150
    pair.verify(wfs_forms(48.6, 2, 49.1, 2.7)["bbox"][0], count=60)


@pytest.mark.parametrize("cap", [[], ["--max-items", "100"]])
def test_ogc_api_features(lab, cap):
    pair = Pair(lab, lab.server("ogcapi_cities.py", "--min-population", "250000", *cap))
    chance = random.Random(1)

    def items(pages):
        for s, w, n, e in boxes(len(pages), largest=2.5):
            yield (f"/collections/cities/items?bbox={w},{s},{e},{n}{chance.choice(pages)}",)

    paged = items(["", "&limit=500", "&limit=3&offset=3", "&limit=2&offset=6", "&f=json&limit=5"])
    for _ in range(80):
        pair.ask(*next(paged))
    panning = items(["", "&limit=500"])
    until_warm(pair, panning, 100)
    assert pair.share_held(next(panning) for _ in range(100)) >= 0.95
    pair.ask(*next(panning), headers={"Accept": "text/html"})
    pair.ask("/collections/cities/items?bbox=170,-50,-170,-10")

    def clients(url):
        found = Features(url).collection_items("cities", bbox=[135, 33, 141, 37], limit=20)
        return found["features"], run(
            "ogrinfo", "-q", f"OAPIF:{url}", "cities", "-spat", "138", "34", "141", "37"
        )

    through = clients(pair.entry)
    assert through == clients(pair.origin)
    assert "Tokyo" in through[1]
    pair.verify("/collections/cities/items?bbox=130,31,141,38", count=15)


def test_prometheus(lab):
    pair = Pair(lab, lab.server("prometheus_backfill.py"))
    chance = random.Random(1)
    expressions = [
        "city_temperature_celsius",
        "sum by (country) (rate(city_requests_total[5m]))",
        "topk(2, city_temperature_celsius)",
        "max_over_time(city_temperature_celsius[30m:5m])",
        "city_temperature_celsius @ end()",
        "nothing_at_all",
    ]

    def query(expression, start, end, step):
        return f"/api/v1/query_range?query={quote(expression)}&start={start}&end={end}&step={step}"

    def window():
        start = START + 300 * chance.randrange(-6, 280)
        return start, start + chance.randrange(4 * 3600)

    for _ in range(1000):
        (start, end), shift = window(), chance.choice([0, 0, 0, 15, 0.5])
        target = query(
            chance.choice(expressions), start + shift, end, chance.choice(["60", "1m", "300"])
        )
        pair.ask(
            *([target] if chance.random() < 0.7 else target.split("?")),
            headers={"Content-Type": "application/x-www-form-urlencoded"},
        )
    pair.ask(query(expressions[0], "2023-11-15T06:00:00Z", "2023-11-15T14:00:00%2B01:00", "1m"))
    pair.ask(query(expressions[0], START, START + 60 * 11001, "60"))

    panning = ((query(chance.choice(expressions[:2]), *window(), "60"),) for _ in iter(int, 1))
    until_warm(pair, panning, 200)
    assert pair.share_held(next(panning) for _ in range(200)) >= 0.95

    def promtool(url):
        times = [f"--start={START + 20000}", f"--end={START + 45000}", "--step=5m"]
        return run("promtool", "query", "range", *times, url, expressions[0])

    assert promtool(pair.entry) == promtool(pair.origin) != ""
    pair.verify(query(expressions[0], START, START + 86400, "60"), count=60)


def test_a_sliding_window_fetches_little_more_than_its_new_edge(lab):
    now = int(time.time()) // 60 * 60
    origin = lab.server("prometheus_backfill.py", "--start", str(now - 100_000))
    pair = Pair(lab, origin)

    def bytes_sent():
        """Prometheus counts the bytes of its own replies."""
        metrics = requests.get(f"{origin}/metrics").text
        return float(
            re.search(r'response_size_bytes_sum{handler="/api/v1/query_range"} (.*)', metrics)[1]
        )

    def slide(end):
        return f"/api/v1/query_range?query=city_temperature_celsius&start={end - 21600}&end={end}&step=60"

    ends = iter(range(now - 20_000 // 60 * 60, now, 60))
    pair.ask(slide(next(ends)))
    whole = bytes_sent() / 2
    # The first few windows are fetched whole, until the variant is proved.
    for _ in range(20):
        pair.ask(slide(next(ends)))
    before = bytes_sent()
    for _ in range(20):
        requests.get(pair.entry + slide(next(ends))).raise_for_status()
    # That leaves room for a cell that is bought, and for sampled checks.
    assert bytes_sent() - before < 20 * whole / 3
    for end in [now, now + 60]:
        pair.ask(slide(end))


def test_init_proposes_from_a_wsdl_and_caches_nothing_until_confirmed(lab):
    origin = lab.spyne()
    definition = lab.init(f"{origin}/soap11?wsdl")
    request = "examples/find-places.xml"
    assert "no-operation" in run(BINARIES / "cellway", "explain", definition, request)
    definition.write_text(re.sub(r"(?m)^#> ?", "", definition.read_text()))
    assert "lat=48.8..48.9,lon=2.3..2.4" in run(
        BINARIES / "cellway", "explain", definition, request
    )
    assert "RenamePlace  write" in run(BINARIES / "cellway", "check", definition)
    assert " 0 differently" in run(BINARIES / "cellway", "verify", definition, request)
