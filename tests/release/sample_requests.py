"""The requests whose mapping `record.py` pins, for each definition in `services/`."""

from urllib.parse import quote

BOX = "<south>48.8</south><west>2.3</west><north>48.9</north><east>2.4</east>"
AROUND = "<lat>48.5</lat><lon>2.5</lon><height>1</height><width>3</width>"
RENAME = "<id>7</id><name>Lutetia</name>"
SOAP_1_1 = "http://schemas.xmlsoap.org/soap/envelope/"
SOAP_1_2 = "http://www.w3.org/2003/05/soap-envelope"

EPSG = "urn:ogc:def:crs:EPSG::4326"
CRS84 = "urn:ogc:def:crs:OGC:1.3:CRS84"
WFS = "/wfs?SERVICE=WFS&REQUEST=GetFeature"
WFS_2 = f"{WFS}&VERSION=2.0.0&TYPENAMES=cities"
WFS_1 = f"{WFS}&VERSION=1.1.0&TYPENAME=cities"


def soap(namespace: str, operation: str, content: str, version: str = SOAP_1_1) -> str:
    body = f'<{operation} xmlns="{namespace}">{content}</{operation}>'
    return f'<Envelope xmlns="{version}"><Body>{body}</Body></Envelope>'


def bbox_filter(namespace: str, gml: str) -> str:
    corners = "<lowerCorner>48 2</lowerCorner><upperCorner>49 3.5</upperCorner>"
    envelope = f'<Envelope xmlns="http://www.opengis.net/{gml}" srsName="{EPSG}">{corners}'
    box = f"<BBOX>{envelope}</Envelope></BBOX>"
    return f'<Filter xmlns="http://www.opengis.net/{namespace}">{box}</Filter>'


FILTER_2 = bbox_filter("fes/2.0", "gml/3.2")
FILTER_1 = bbox_filter("ogc", "gml")

PLACES = [
    soap("urn:example:places", "FindPlaces", BOX),
    soap("urn:example:places", "FindPlaces", BOX, SOAP_1_2),
    soap("urn:example:places", "FindPlaces", BOX + "<kind>city</kind>"),
    soap("urn:example:places", "RenamePlace", RENAME),
]

REQUESTS = {
    "maps.toml": [
        soap("urn:cellway:maps", "FindPlaces", BOX),
        soap("urn:cellway:maps", "PlacesAround", AROUND),
        soap("urn:cellway:maps", "RenamePlace", RENAME),
        "/maps?wsdl",
    ],
    "places.toml": PLACES,
    "places-xslt.toml": PLACES,
    "ogcapi.toml": [
        "/collections/cities/items?bbox=2,48,3.5,49",
        "/collections/cities/items?f=json&limit=50&bbox=2,48,3.5,49",
        "GET /collections/cities/items?bbox=2,48,3.5,49 HTTP/1.1\nAccept-Language: fr\n",
        "/collections/cities/items?bbox=2,48,3.5,49&sortby=name",
        "DELETE /collections/cities/items/7 HTTP/1.1\n",
    ],
    "prometheus.toml": [
        "/api/v1/query_range?query=up&start=1700000000&end=1700003600&step=60",
        "/api/v1/query_range?query=up&start=2023-11-14T22:00:00Z&end=2023-11-14T23:00:00Z&step=5m",
        (
            "POST /api/v1/query_range HTTP/1.1\nContent-Type: application/x-www-form-urlencoded\n\n"
            "query=rate(errors%5B5m%5D)&start=1700000000&end=1700003600&step=15"
        ),
        "/api/v1/query?query=up",
    ],
    "wfs.toml": [
        *(
            f"{WFS_2}{output}&{where}"
            for output in ["", "&OUTPUTFORMAT=geojson"]
            for where in [
                f"BBOX=48,2,49,3.5,{EPSG}&COUNT=100",
                f"BBOX=2,48,3.5,49,{CRS84}",
                f"FILTER={quote(FILTER_2)}",
            ]
        ),
        f"{WFS_1}&BBOX=48,2,49,3.5,{EPSG}",
        f"{WFS_1}&BBOX=2,48,3.5,49",
        f"{WFS_1}&FILTER={quote(FILTER_1)}",
        f"{WFS}&VERSION=1.0.0&TYPENAME=cities&BBOX=2,48,3.5,49",
        (
            '<GetFeature xmlns="http://www.opengis.net/wfs/2.0" service="WFS" version="2.0.0">'
            f'<Query typeNames="cities">{FILTER_2}</Query></GetFeature>'
        ),
        (
            '<GetFeature xmlns="http://www.opengis.net/wfs" service="WFS" version="1.1.0">'
            f'<Query typeName="cities">{FILTER_1}</Query></GetFeature>'
        ),
        '<Transaction xmlns="http://www.opengis.net/wfs/2.0" service="WFS" version="2.0.0"/>',
        "/wfs?SERVICE=WFS&REQUEST=GetCapabilities",
    ],
}
