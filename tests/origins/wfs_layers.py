"""MapServer or QGIS Server, serving real towns, borders and counties as WFS.

Endpoint: http://127.0.0.1:PORT/wfs
Each is published from a shapefile and from a GeoPackage, as towns, towns_gpkg and so on, and with
--postgis also as towns_postgis. The layer `grid` has the counties again, kept in EPSG:32616.
"""

import argparse
import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from launching import attend
from real_layers import write_geojson
from wfs_cities import COUNT, LAYER, LIGHTTPD, MAP

TYPES = {"towns": "POINT", "borders": "LINE", "counties": "POLYGON", "grid": "POLYGON"}
GRID = "32616"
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


def write_layers(folder: Path) -> dict[str, Path]:
    """Gives the file of each layer."""
    files = {}
    for kind, source in write_geojson(folder).items():
        stores = {kind: [".shp"], f"{kind}_gpkg": [".gpkg", "-lco", "FID=fid"]}
        if kind == "counties":
            stores["grid"] = [".shp", "-t_srs", f"EPSG:{GRID}"]
        for name, (suffix, *options) in stores.items():
            files[name] = folder / (name + suffix)
            subprocess.run(["ogr2ogr", files[name], source, "-nln", name, *options], check=True)
    return files


@contextlib.contextmanager
def postgis() -> Iterator[str]:
    """Runs a database that listens only in its own folder, and gives its connection string."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
    # PostgreSQL refuses to run as root.
    user = "postgres" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory(prefix="postgis-") as folder:
        if user:
            shutil.chown(folder, user)

        def run(program: str, *arguments: str) -> None:
            command = [str(programs / program), *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        run("initdb", "--no-sync", "--auth=trust", "--username=postgres", "data")
        run("pg_ctl", "start", "-D", "data", "-l", "log", "-o", f"-h '' -k {folder} -F")
        try:
            run("psql", "-h", folder, "-U", "postgres", "-c", "CREATE EXTENSION postgis")
            yield f"host={folder} user=postgres dbname=postgres"
        finally:
            run("pg_ctl", "stop", "-D", "data", "-m", "immediate")


def mapserver(folder: Path, port: int, database: str | None) -> str:
    """Gives lighttpd's settings."""
    sources = {}
    for name, file in write_layers(folder).items():
        if file.suffix == ".gpkg":
            sources[name] = f'CONNECTIONTYPE OGR CONNECTION "{file}" DATA "{name}"'
            continue
        sources[name] = f'DATA "{file}"'
        if database and name != "grid":
            options = ["-lco", "GEOMETRY_NAME=geom", "-nlt", "GEOMETRY"]
            subprocess.run(["ogr2ogr", f"PG:{database}", file, *options], check=True)
            sources[f"{name}_postgis"] = (
                f'CONNECTIONTYPE POSTGIS CONNECTION "{database}" '
                f'DATA "geom from {name} using unique id using srid=4326" '
                'PROCESSING "CLOSE_CONNECTION=DEFER"'
            )
    layers = ""
    for name, source in sources.items():
        layer = LAYER.format(name=name, source=source).replace("POINT", TYPES[name.split("_")[0]])
        own = GRID if name == "grid" else "4326"
        offered = f'METADATA "wfs_srs" "EPSG:{own} EPSG:4326 EPSG:3857"'
        layers += layer.replace("epsg:4326", f"epsg:{own}").replace("METADATA", offered)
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
    parser.add_argument("--postgis", action="store_true")
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="wfs-")))
        if args.server == "mapserver":
            database = stack.enter_context(postgis()) if args.postgis else None
            settings = mapserver(folder, args.port, database)
        else:
            settings = qgis_server(folder, args.port)
        (folder / "lighttpd.conf").write_text(settings)
        (folder / "count.lua").write_text(COUNT)
        (folder / "www").mkdir()
        lighttpd = shutil.which("lighttpd") or "/usr/sbin/lighttpd"
        child = subprocess.Popen([lighttpd, "-D", "-f", folder / "lighttpd.conf"])
        attend(child, "lighttpd", f"http://127.0.0.1:{args.port}/__count", 0.1)


if __name__ == "__main__":
    main()
