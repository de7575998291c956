"""The simulator's experiments at full length, through the binary."""

import json
from xml.etree import ElementTree

import pytest

from support import BINARIES, run


def sim(*arguments):
    return json.loads(run(BINARIES / "cellway", "sim", *arguments, "--json"))


@pytest.mark.parametrize("seed", ["1", "20261220"])
def test_the_defaults_beat_the_paper(seed, tmp_path):
    found = sim("placement", "--seed", seed, "--plots", tmp_path)
    assert found["settled_s"] <= 600
    assert found["redundant_replicas"] == 0
    assert found["paper_redundant_replicas"] > 0
    ours = {row["workload"]: row for row in found["runs"] if row["approach"] == "defaults"}
    assert ours["no-locality"]["replicas"] == 0
    assert 1800 < ours["data-update"]["settled_s"] <= 2400
    plots = [ElementTree.parse(plot).getroot() for plot in tmp_path.glob("*.svg")]
    assert [plot.tag for plot in plots] == ["{http://www.w3.org/2000/svg}svg"] * 5


def test_a_thousand_routers_send_at_most_two_messages_each_a_round():
    found = sim("rounds")
    assert found["routers"] == 1000
    assert 0 < found["messages_per_round"] <= 2 * found["routers"]
    assert found["messages_per_link_per_round"] == 2
    assert found["cells_per_report"] > 1
    assert found["replicas"] > 0


def test_pushed_updates_beat_plain_expiry():
    found = sim("updates")
    assert (found["nodes"], found["lifetime_s"]) == (1024, 300)
    assert found["miss_cost_gain_low"] >= 3
    assert found["miss_cost_gain_high"] >= 10
    assert found["total_cost_ratio_fifth_not_pushing"] < 1


def test_a_thousand_seeds_of_faults_serve_nothing_outdated():
    found = sim("faults")
    assert found["seeds"] == 1000
    assert (found["served_past_ttl"], found["served_after_acknowledgement"]) == (0, 0)
    assert found["control_violations"] > 0


def test_bounded_caching_saves_traffic_and_never_costs_much():
    found = sim("bounds")
    assert (found["nodes"], found["violations"], found["missing"]) == (250, 0, 0)
    assert found["traffic_ratio"] <= 0.2
    assert found["worst_traffic_ratio"] <= 1.05
