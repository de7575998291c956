"""The comparison's data and requests: a 4 KB SOAP request, and a 36 KB reply of 200 records."""

import math
import random
from pathlib import Path

from lab import REPOSITORY, Lab, Server

# With 10,000 places to a square degree, a box of this side holds 200.
SIDE = math.sqrt(0.02)
# Degrees across that hold 100,000 places, and a million.
SMALL, LARGE = math.sqrt(10), 10.0

CONTEXT = "".join(
    f'<c:Property name="client.setting.{number:02}"><c:Value>{number:016}</c:Value></c:Property>'
    for number in range(44)
)
REQUEST = (
    '<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/">'
    f'<s:Header><c:Context xmlns:c="urn:example:context">{CONTEXT}</c:Context></s:Header>'
    '<s:Body><FindPlaces xmlns="urn:cellway:maps"><south>%.6f</south><west>%.6f</west>'
    "<north>%.6f</north><east>%.6f</east></FindPlaces></s:Body></s:Envelope>"
)

STYLESHEET_MAPPING = """stylesheet = "box.xsl"
template."xpath://m:south" = "{$lat.low}"
template."xpath://m:north" = "{$lat.high}"
template."xpath://m:west" = "{$lon.low}"
template."xpath://m:east" = "{$lon.high}"
"""


def request(south: float, west: float) -> bytes:
    return (REQUEST % (south, west, south + SIDE, west + SIDE)).encode()


def script(body: bytes) -> str:
    """For wrk, to send one request again and again."""
    return f"""wrk.method, wrk.path, wrk.body = "POST", "/maps", [[{body.decode()}]]
wrk.headers["Content-Type"] = "text/xml"
"""


def roaming(across: float) -> str:
    """For wrk, to send a new box each time."""
    before, after = REQUEST.split("<s:Body>")
    return f"""math.randomseed({random.getrandbits(31)})
local head = "POST /maps HTTP/1.1\\r\\nHost: bench\\r\\nContent-Type: text/xml\\r\\n" ..
  "Content-Length: "
function request()
  local south, west = math.random() * {across - SIDE}, math.random() * {across - SIDE}
  local call = ([[<s:Body>{after}]]):format(south, west, south + {SIDE}, west + {SIDE})
  return head .. ({len(before)} + #call) .. "\\r\\n\\r\\n" .. [[{before}]] .. call
end
"""


def write_places(lab: Lab) -> tuple[Path, Path]:
    """Two files in GeoNames' layout. The larger has the smaller in its corner.

    Ids are unrelated to positions, so an answer's records lie scattered through what is held.
    """
    chance = random.Random(1)
    small, large = [], []
    for number in range(1_000_000, 2_000_000):
        lat, lon = chance.uniform(0, LARGE), chance.uniform(0, LARGE)
        name = f"Place {number} ".ljust(65, "-")
        large.append(f"{number}\t{name}\t\t\t{lat:.5f}\t{lon:.5f}" + "\t" * 9 + "1000\n")
        if max(lat, lon) <= SMALL:
            small.append(large[-1])
    return lab.write("small.txt", "".join(small)), lab.write("large.txt", "".join(large))


def definition(lab: Lab, origin: Server, by_stylesheet: bool = False) -> str:
    """With a target that only replicas can meet."""
    text = (REPOSITORY / "compose/maps.toml").read_text().replace("max = 64", "max = 16")
    text = text.replace("http://origin:9000", origin.url).replace('"500ms"', '"0ms"')
    # Replicas have to outlast the turns of all the other cases.
    text += "\n[placement]\nramp_epochs = 600\n"
    if not by_stylesheet:
        return text
    stylesheet = (REPOSITORY / "stylesheets/box.xsl").read_text()
    lab.write("box.xsl", stylesheet.replace("urn:example:places", "urn:cellway:maps"))
    start, end = text.index("region.lat"), text.index("[operation.records]")
    return text[:start] + STYLESHEET_MAPPING + text[end:]
