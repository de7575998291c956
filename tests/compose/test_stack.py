"""Brings docker-compose.yml up, watches it meet its target, and takes it down."""

import json

import pytest
import requests

from support import run, until


@pytest.fixture
def compose(bring_up):
    return bring_up("docker-compose.yml")


def samples(compose):
    lines = compose("logs", "--no-color", "load").splitlines()
    return [json.loads(line[line.index("{") :]) for line in lines if line.endswith("}")]


def test_data_comes_to_be_held_and_latency_falls_under_the_target(compose):
    def settled():
        seen = samples(compose)
        return len(seen) > 4 and all(max(s["worst_ms"]) < 500 for s in seen[-4:]) and seen

    seen = until("every client to be under 500 ms for 20 s", settled, patience=590, pause=5)
    print(f"slowest client: {max(seen[2]['worst_ms'])} ms at first;", seen[-1])
    assert max(seen[2]["worst_ms"]) > 500
    assert sum(sample["failed"] for sample in seen) == 0

    assert "/#token=compose-test" in compose("logs", "load")
    admin = compose("port", "r1", "8081").strip()
    token = {"Authorization": "Bearer compose-test"}
    status = requests.get(f"http://{admin}/v1/status", headers=token).json()
    saving = status["services"][0]["saving"]
    assert saving["actual"]["calls"] < saving["direct"]["calls"]

    for container in json.loads(run("docker", "inspect", *compose("ps", "--quiet").split())):
        assert container["Config"]["User"] == "65534:65534"
        assert container["State"].get("Health", {"Status": "healthy"})["Status"] == "healthy"
        published = filter(None, container["NetworkSettings"]["Ports"].values())
        assert all(port["HostIp"] == "127.0.0.1" for ports in published for port in ports)
