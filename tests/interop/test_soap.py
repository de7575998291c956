"""zeep, through three routers, against SOAP servers that know nothing of Cellway."""

import random
import time

import pytest
import requests
import zeep
from lxml import etree

from support import until

# Paris, Tokyo, São Paulo; London lies on a cell border, and Bordeaux where four cells meet.
CITIES = [(48.86, 2.35), (35.68, 139.69), (-23.55, -46.63), (51.51, -0.13), (44.84, -0.58)]


class Recorder(zeep.Transport):
    """Remembers each exchange, so that it can be put to the origin too."""

    def __init__(self):
        super().__init__()
        self.exchanges = []

    def post(self, address, message, headers):
        reply = super().post(address, message, headers)
        self.exchanges.append((address, message, headers, reply))
        return reply

    def check_against(self, origin, entry):
        for address, message, headers, reply in self.exchanges:
            assert address.startswith(entry), "the client went around the router"
            direct = requests.post(address.replace(entry, origin), message, headers=headers)
            assert canonical(reply.content) == canonical(direct.content), message
            assert reply.headers["Content-Type"] == direct.headers["Content-Type"]
        self.exchanges.clear()


def canonical(xml):
    return etree.tostring(etree.fromstring(xml), method="c14n")


def boxes(seed):
    chance = random.Random(seed)
    while True:
        lat, lon = (degrees + chance.uniform(-1, 1) for degrees in chance.choice(CITIES))
        height, width = chance.uniform(0.01, 0.4), chance.uniform(0.01, 0.4)
        yield lat - height, lon - width, lat + height, lon + width


def calls(origin):
    return int(requests.get(f"{origin}/__count").text)


@pytest.mark.parametrize(
    ("definition", "path"),
    [("places.toml", "/soap11"), ("places-xslt.toml", "/soap11"), ("places.toml", "/soap12")],
)
def test_panning_stays_off_the_origin_and_every_answer_is_the_origins(lab, definition, path):
    origin = lab.spyne()
    # spyne advertises for good the name by which it is first asked.
    requests.get(f"{origin}{path}?wsdl".replace("127.0.0.1", "localhost"))
    changes = [("http://127.0.0.1:9000", origin), ('"500ms"', '"0ms"'), ("/soap11", path)]
    entry = lab.chain(lab.definition(definition, *changes))
    recorder = Recorder()
    places = zeep.Client(f"{entry}{path}?wsdl", transport=recorder).service

    panning, warm = boxes(seed=1), time.monotonic() + 8
    while time.monotonic() < warm:
        places.FindPlaces(*next(panning))
        time.sleep(0.02)

    before, fresh = calls(origin), [next(panning) for _ in range(400)]
    found = [places.FindPlaces(*box) for box in fresh]
    reached = calls(origin) - before
    print(f"{definition} at {path}: {reached} of {len(fresh)} new boxes reached the origin")
    assert reached <= 0.05 * len(fresh)
    assert any(not answer for answer in found)
    assert any(box[1] < 0 < box[3] and answer for box, answer in zip(fresh, found, strict=True))

    places.FindPlaces(48.85341, 2.3488, 48.85341, 2.3488)
    places.FindPlaces(44, -1e-07, 46, 1)
    places.FindPlaces(48, 3, 49, 2)
    places.FindPlaces(48, 2, 49, 3, minPopulation=100_000)
    recorder.check_against(origin, entry)

    places.RenamePlace(2988507, "Lutèce <&>")
    assert "Lutèce <&>" in [place.name for place in places.FindPlaces(48.8, 2.3, 48.9, 2.4)]
    with pytest.raises(zeep.exceptions.Fault, match="no place 1"):
        places.RenamePlace(1, "Nowhere")


@pytest.mark.parametrize("port", ["Soap11", "Soap12"])
def test_origin_demos_wsdl_serves_a_real_client(lab, port):
    origin = lab.origin_demo()
    entry = lab.chain(lab.definition("maps.toml", ("http://127.0.0.1:9000", origin)))
    recorder = Recorder()
    maps = zeep.Client(f"{entry}/maps?wsdl", transport=recorder).bind("Maps", port)
    wide, narrow = maps.PlacesAround(48.9, 2.4, 1, 1), maps.PlacesAround(48.9, 2.4, 0.5, 0.5)
    assert len(wide) > len(narrow) > 0

    def is_held():
        maps.PlacesAround(48.9, 2.4, random.uniform(0.2, 0.9), 0.5)
        return "entry; hit" in recorder.exchanges[-1][-1].headers["Cache-Status"]

    until("the variant is proved", is_held)
    assert calls(origin) < 20
    recorder.check_against(origin, entry)
