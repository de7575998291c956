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
    controls = [count for name, count in found.items() if name.startswith("control")]
    assert len(controls) == 5 and all(controls)


def test_bounded_caching_saves_traffic_and_never_costs_much():
    found = sim("bounds")
    assert (found["nodes"], found["violations"], found["missing"]) == (250, 0, 0)
    assert found["traffic_ratio"] <= 0.2
    assert found["worst_traffic_ratio"] <= 1.05


def test_lookaround_is_near_transit_caches_and_beats_them_when_requests_repeat():
    found = sim("lookaround")
    assert found["nodes"] == 1500
    assert found["hops_vs_transit_only_low"] <= 1.1
    assert found["hops_vs_transit_only_high"] < 1


def test_the_range_directory_answers_as_much_as_the_papers():
    found = sim("ranges")
    assert found["answered_fit_0_1"] >= 0.9775
    assert found["answered_fit_1"] >= 0.9936
    assert found["zones_visited_directed"] < found["zones_visited_flood"]


def test_both_overlays_beat_direct_reads_and_tables_stay_small():
    found = sim("overlay")
    assert max(found[key] for key in found if "_vs_direct_" in key) < 0.6
    assert found["scales"][-1]["routers"] == 10_000
    assert found["stretch"] < 2.5
    assert found["table_entries"] < 30
