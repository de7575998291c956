"""MapServer or QGIS Server, serving made-up points, lines and areas as WFS.

Endpoint: http://127.0.0.1:PORT/wfs
Each kind is published from a shapefile and from a GeoPackage, as points, points_gpkg and so on.
The layer `grid` has the areas again, kept in EPSG:25832. All lie in lon 10..11, lat 50..51.
"""

import argparse
import json
import math
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import shapely
from launching import attend
from wfs_cities import COUNT, LAYER, LIGHTTPD, MAP

TYPES = {"points": "POINT", "lines": "LINE", "areas": "POLYGON"}
QGIS_PROJECT = """
import json, os, sys
from qgis.core import *
application = QgsApplication([], False)
application.initQgis()
project = QgsProject.instance()
layers = [QgsVectorLayer(file, name, "ogr") for name, file in json.loads(sys.argv[1]).items()]
project.addMapLayers(layers)
project.setCrs(QgsCoordinateReferenceSystem("EPSG:4326"))
project.writeEntry("WFSLayers", "/", [layer.id() for layer in layers])
for layer in layers:
    project.writeEntry("WFSLayersPrecision", "/" + layer.id(), 8)
project.write(sys.argv[2])
os._exit(0)
"""


def shapes(kind: str) -> list[Any]:
    """The areas touch each other, and the lines wind."""
    chance = random.Random(1)
    points = [(chance.uniform(10, 11), chance.uniform(50, 51)) for _ in range(1500)]
    if kind == "points":
        return list(shapely.points(points))
    if kind == "areas":
        cells = shapely.voronoi_polygons(shapely.multipoints(points))
        return list(shapely.intersection(shapely.get_parts(cells), shapely.box(10, 50, 11, 51)))
    lines = []
    for x, y in points[:400]:
        course, line = chance.uniform(0, 2 * math.pi), []
        for _ in range(30):
            course += chance.uniform(-0.5, 0.5)
            x, y = x + 0.003 * math.cos(course), y + 0.003 * math.sin(course)
            line.append((x, y))
        lines.append(shapely.LineString(line))
    return lines


def write_layers(folder: Path) -> dict[str, Path]:
    """Gives the file of each layer."""
    files = {}
    for kind in TYPES:
        features = [
            {"type": "Feature", "properties": {"id": id}, "geometry": shapely.geometry.mapping(it)}
            for id, it in enumerate(shapes(kind), 1)
        ]
        source = folder / f"{kind}.json"
        source.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        stores = {kind: [".shp"], f"{kind}_gpkg": [".gpkg", "-lco", "FID=fid"]}
        if kind == "areas":
            stores["grid"] = [".shp", "-t_srs", "EPSG:25832"]
        for name, (suffix, *options) in stores.items():
            files[name] = folder / (name + suffix)
            subprocess.run(["ogr2ogr", files[name], source, "-nln", name, *options], check=True)
    return files


def mapserver(folder: Path, port: int) -> str:
    """Gives lighttpd's settings."""
    layers = ""
    for name, file in write_layers(folder).items():
        source = f'DATA "{file}"'
        if file.suffix == ".gpkg":
            source = f'CONNECTIONTYPE OGR CONNECTION "{file}" DATA "{name}"'
        layer = LAYER.format(name=name, source=source)
        layer = layer.replace("POINT", TYPES.get(name.removesuffix("_gpkg"), "POLYGON"))
        own = "25832" if name == "grid" else "4326"
        offered = f'METADATA "wfs_srs" "EPSG:{own} EPSG:4326 EPSG:3857"'
        layers += layer.replace("4326", own).replace("METADATA", offered)
    text = MAP.format(layers=layers, extra="").replace('"geojson"', '"application/json"')
    # The map's own CRS would hide those of the layers.
    text = text.replace('"wfs_srs" "EPSG:4326 EPSG:3857"', "")
    text = text.replace('PROJECTION "init=epsg:4326" END', "", 1)
    (folder / "layers.map").write_text(text.replace("; subtype=geojson", ""))
    (folder / "mapserver.conf").write_text(
        f'CONFIG\n ENV\n  MS_MAP_NO_PATH "1"\n  MS_MAPFILE "{folder}/layers.map"\n END\nEND\n'
    )
    return LIGHTTPD.format(port=port, dir=folder, mapserv=shutil.which("mapserv"))


def qgis_server(folder: Path, port: int) -> str:
    """Gives lighttpd's settings. QGIS's own modules are installed for the system's Python."""
    files = json.dumps({name: str(file) for name, file in write_layers(folder).items()})
    project = folder / "layers.qgs"
    os.environ.update(QT_QPA_PLATFORM="offscreen", HOME=str(folder), QGIS_PROJECT_FILE=str(project))
    subprocess.run(["/usr/bin/python3", "-c", QGIS_PROJECT, files, project], check=True)
    return LIGHTTPD.format(port=port, dir=folder, mapserv="/usr/lib/cgi-bin/qgis_mapserv.fcgi")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("port", type=int)
    parser.add_argument("server", choices=["mapserver", "qgis"])
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with tempfile.TemporaryDirectory(prefix="wfs-") as temporary:
        folder = Path(temporary)
        prepare = mapserver if args.server == "mapserver" else qgis_server
        (folder / "lighttpd.conf").write_text(prepare(folder, args.port))
        (folder / "count.lua").write_text(COUNT)
        (folder / "www").mkdir()
        lighttpd = shutil.which("lighttpd") or "/usr/sbin/lighttpd"
        child = subprocess.Popen([lighttpd, "-D", "-f", folder / "lighttpd.conf"])
        attend(child, "lighttpd", f"http://127.0.0.1:{args.port}/__count", 0.1)


if __name__ == "__main__":
    main()
