"""Ten viewers keep a live dashboard of ten panels open, and send what Grafana sends.

Each request also goes straight to the origin, which gives both the right answer and the cost with
no proxy. The router starts cold, with the definition that `init --share-viewers` prints.
VIEWERS=all adds VictoriaMetrics and ClickHouse.
"""

import json
import os
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from tap import Tap

from support import BINARIES, run

VIEWERS = 10
REFRESH = 10
REFRESHES = int(os.environ.get("REFRESHES", "18"))
WINDOW = 3 * 3600
STEP = 20
# Points reach these servers within seconds. The definitions allow for more than this.
SETTLED_AFTER = 60

PROMQL = [
    "load",
    "avg(load)",
    'load{host="host-1"} * 100',
    "max_over_time(load[5m])",
    "sum by (host) (rate(requests_total[1m]))",
    "sum(increase(requests_total[5m]))",
    "load - load offset 5m",
    "quantile(0.5, load)",
    "count(load > 4)",
    "min without (host) (avg_over_time(load[2m]))",
]
# Each is a column, a further condition, and whether each host has a line of its own.
SQL = [
    ("{mean}(load)", "", True),
    ("{mean}(load)", "", False),
    ("max(load)", "", True),
    ("min(load)", "", False),
    ("sum(load) * 100", "host = 'host-1'", False),
    ("count(load)", "", True),
    ("max(requests)", "", True),
    ("max(requests) / 1000", "host != 'host-0'", True),
    ("count(load)", "load > 4", False),
    ("min(load), max(load)", "host = 'host-2'", False),
]


def prometheus(panel, viewer, now):
    end = int(now) // STEP * STEP
    form = {"query": PROMQL[panel], "start": end - WINDOW, "end": end, "step": STEP}
    return "POST", "/api/v1/query_range", {"data": form}


def influxdb(panel, viewer, now):
    column, condition, is_by_host = SQL[panel]
    end = int(now * 1000)
    conditions = [condition, f"time >= {end - WINDOW * 1000}ms", f"time <= {end}ms"]
    text = f'SELECT {column.format(mean="mean")} FROM "hosts"'
    text += f" WHERE {' AND '.join(filter(None, conditions))}"
    text += f" GROUP BY time({STEP}s){', host' * is_by_host} fill(null)"
    return "GET", "/query", {"params": {"db": "fleet", "epoch": "ms", "q": text}}


def clickhouse(panel, viewer, now):
    column, condition, is_by_host = SQL[panel]
    start, end, host = int(now) - WINDOW, int(now), ", host" * is_by_host
    text = f"""/* grafana dashboard='fleet', user='viewer-{viewer}' */
SELECT (intDiv(toUInt32(at), {STEP}) * {STEP}) * 1000 AS t{host}, {column.format(mean="avg")}
FROM hosts
WHERE day >= toDate({start}) AND day <= toDate({end})
  AND at >= toDateTime({start}) AND at <= toDateTime({end}) {condition and "AND " + condition}
GROUP BY t{host} ORDER BY t{host} FORMAT JSON"""
    return "GET", "/", {"params": {"query": text}}


def points(body):
    """Each point of a reply from any of these servers, as its time in seconds and all else."""
    try:
        reply = json.loads(body)
        if "results" in reply:
            series = [it for result in reply["results"] for it in result.get("series", [])]
            return [(row[0] / 1000, it.get("tags"), row) for it in series for row in it["values"]]
        if "meta" in reply:
            return [(int(row["t"]) / 1000, row) for row in reply["data"]]
        return [(x[0], it["metric"], x) for it in reply["data"]["result"] for x in it["values"]]
    except (ValueError, TypeError, KeyError):
        return []


def watch(viewer, ask, origin, entry):
    """Counts how each panel was answered, and those that were "WRONG"."""
    outcomes, session = Counter(), requests.Session()
    first = time.time() + random.Random(viewer).uniform(0, REFRESH)
    for refresh in range(REFRESHES):
        time.sleep(max(0, first + refresh * REFRESH - time.time()))
        now = time.time()
        for panel in range(len(PROMQL)):
            method, path, options = ask(panel, viewer, now)
            options["headers"] = {
                "X-Grafana-Id": f"token-of-viewer-{viewer}",
                "X-Panel-Id": str(panel),
                "X-Query-Group-Id": f"{viewer}-{refresh}",
            }
            ours = session.request(method, entry + path, **options)
            direct = session.request(method, origin + path, **options)
            found, expected = (
                [point for point in points(it.content) if point[0] < now - SETTLED_AFTER]
                for it in [ours, direct]
            )
            assert expected, direct.text
            status = ours.headers["Cache-Status"]
            outcomes["hit" if "; hit" in status else status.split("detail=")[-1]] += 1
            if found != expected:
                pairs = zip(found, expected, strict=False)
                print("wrong:", status, options, next((it for it in pairs if it[0] != it[1]), None))
                outcomes["WRONG"] += 1
    return outcomes


# Grafana does not align these servers' buckets, so each request cuts two of them in its own place.
DASHBOARDS = [("prometheus", prometheus, 0.2), ("influxdb", influxdb, 1.05)]
if os.environ.get("VIEWERS") == "all":
    DASHBOARDS += [("victoriametrics", prometheus, 0.2), ("clickhouse", clickhouse, 1.05)]


@pytest.mark.parametrize(
    ("server", "ask", "most_calls"), DASHBOARDS, ids=[it[0] for it in DASHBOARDS]
)
def test_viewers_share_and_get_the_origins_points(lab, server, ask, most_calls):
    tap = Tap(lab.server("live_series.py", server), lambda body: len(points(body)))
    definition = lab.folder / "service.toml"
    definition.write_text(run(BINARIES / "cellway", "init", "--share-viewers", tap.url))
    router = lab.router("cold", "--service", definition)
    tap.take()

    with ThreadPoolExecutor(VIEWERS) as pool:
        each = pool.map(lambda viewer: watch(viewer, ask, tap.url, router.listen), range(VIEWERS))
        outcomes = sum(each, Counter())

    counts = tap.take()
    calls, size = (counts["router", it] / counts["direct", it] for it in ["calls", "size"])
    print(f"{server:16} {calls:.3f} of the calls, {size:.3f} of the points", dict(outcomes))
    assert not outcomes["WRONG"]
    assert calls <= most_calls and size <= 0.05
