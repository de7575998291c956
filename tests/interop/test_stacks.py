"""Record 40 calls, learn, route: with real SOAP stacks, and no line written by hand."""

import json
import random
import shutil
import socket
import sys
from pathlib import Path

import pytest
import requests
from lxml import etree

from support import BINARIES, REPOSITORY, run, until

WARM_UP = 300
MEASURED = 200
# For each stack: a program or file that it needs, and the path and name of each operation.
STACKS = {
    "php": ("php", [("/literal", "inBox"), ("/encoded", "inBox"), ("/shared", "inBox")]),
    "jax-ws": ("javac", [("/plain", "inBox"), ("/plain", "columnsInBox"), ("/mtom", "inBox")]),
    "axis": ("/usr/share/java/axis.jar", [("/axis/services/Gauges", "inBox")]),
    "asp.net": ("mcs", [("/Gauges.asmx", name) for name in ["InBox", "TableInBox", "TextInBox"]]),
}


def call(stack, path, name, chance):
    """The body and headers of a call for a new box."""
    south, west = chance.uniform(45, 46.6), chance.uniform(5, 7.4)
    edges = [south, west, south + chance.uniform(0.05, 0.4), west + chance.uniform(0.05, 0.6)]
    prefix = "g:" if stack == "asp.net" else ""
    arguments = "".join(f"<{prefix}arg{n}>{x:.5f}</{prefix}arg{n}>" for n, x in enumerate(edges))
    body = (
        '<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/" xmlns:g="urn:gauges">'
        f"<s:Body><g:{name}>{arguments}</g:{name}></s:Body></s:Envelope>"
    )
    action = f"urn:gauges/{name}" if stack == "asp.net" else ""
    headers = {"Content-Type": "text/xml; charset=utf-8", "SOAPAction": f'"{action}"'}
    if path == "/mtom":
        edge = f"uuid:{chance.getrandbits(64):x}"
        part = 'Content-Type: application/xop+xml; charset=utf-8; type="text/xml"'
        body = f"--{edge}\r\n{part}\r\n\r\n{body}\r\n--{edge}--\r\n"
        media = 'multipart/related; type="application/xop+xml"; start-info="text/xml"'
        headers["Content-Type"] = f'{media}; boundary="{edge}"'
    return {"data": body, "headers": headers}


def said(stack, reply):
    """Its very bytes, unless the origin writes them differently each time."""
    if reply.headers["Content-Type"].startswith("multipart/"):
        return reply.content.split(b"\r\n\r\n", 1)[1].rsplit(b"\r\n--", 1)[0]
    if stack != "axis":
        return reply.content
    body = etree.fromstring(reply.content)[0]
    apart = {f"#{element.get('id')}": element for element in body}

    def name(element, text):
        prefix, _, local = text.rpartition(":")
        return element.nsmap.get(prefix), local

    def value(reference):
        element = apart.get(reference.get("href"), reference)
        types = [name(element, x) for key, x in sorted(element.items()) if key.endswith("ype")]
        return reference.tag, types, element.text, [value(child) for child in element]

    return value(body[0])


def learn(lab, origin, label, name, ask):
    plain, har = lab.folder / f"{label}.plain.toml", lab.folder / f"{label}.har"
    plain.write_text(f'name = "gauges"\norigin = "{origin}"\npath = "/"\n')
    recorder = lab.router(f"{label}-recorder", "--service", plain, "--record", har)
    for _ in range(40):
        assert ask(recorder.listen).ok
    until("all calls are recorded", lambda: har.read_text().count("startedDateTime") == 40)
    assert json.loads(har.read_text())["log"]["version"] == "1.2"
    learnt = lab.folder / f"{label}.toml"
    learnt.write_text(run(BINARIES / "cellway", "learn", har, "--read", name))
    return learnt


@pytest.mark.parametrize("stack", STACKS)
def test_a_learnt_definition_answers_nine_in_ten_new_ranges_as_the_origin_does(lab, stack):
    needed, operations = STACKS[stack]
    if stack in ["axis", "asp.net"] and not (shutil.which(needed) or Path(needed).exists()):
        pytest.skip("it needs the Debian packages libaxis-java and mono-devel")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    command = [sys.executable, REPOSITORY / "tests/origins/soap_stack.py", port, stack, lab.folder]
    lab.start(command, "started" if stack == "php" else "ready")
    origin = f"http://127.0.0.1:{port}"
    chance = random.Random(1)

    for number, (path, name) in enumerate(operations):

        def ask(server, path=path, name=name):
            return requests.post(server + path, **call(stack, path, name, chance))

        learnt = learn(lab, origin, f"service{number}", name, ask)
        router = lab.router(f"router{number}", "--service", learnt)
        hits = []
        for _ in range(WARM_UP + MEASURED):
            answer = ask(router.listen)
            asked = answer.request
            direct = requests.post(origin + path, data=asked.body, headers=asked.headers)
            assert said(stack, answer) == said(stack, direct), asked.body
            hits.append("; hit" in answer.headers["Cache-Status"])
        share = sum(hits[WARM_UP:]) / MEASURED
        print(f"{stack} {path} {name}: {share:.1%} of new ranges were hits")
        assert share >= 0.9, learnt.read_text()
