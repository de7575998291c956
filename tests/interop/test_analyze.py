"""`cellway analyze` against a real replay. `bench/analyze.py` has the cases that depend on time."""

import json

import pytest
import requests

from origins import dots
from support import BINARIES, run, until

COUNT = 1500


# What a router buys depends on how long the origin's calls take, which the prediction only assumes.
# Nothing is bought without proofs.
@pytest.mark.parametrize(
    ("budget", "keys", "gap"),
    [("400KB", "prove = false\n", 0.05), ("256MiB", "prove = false\n", 0.05), ("256MiB", "", 0.25)],
)
def test_the_predicted_offload_is_near_that_of_a_replay(lab, budget, keys, gap):
    definition, log, own = (lab.folder / name for name in ["dots.toml", "access.log", "own.log"])
    definition.write_text(keys + dots.DEFINITION.format(port=dots.serve(0), target="1h", ttl="1h"))
    log.write_text(dots.log(COUNT, 100))

    def analyze(log, *options):
        options = ["--json", f"--budgets={budget}", "--origin-time=5ms", *options]
        return json.loads(run(BINARIES / "cellway", "analyze", definition, log, *options))

    report = analyze(log, "--html", lab.folder / "report.html")
    assert [it["network"][:5] for it in report["networks"]] == ["10.0."] * 3
    assert report["exact_repeats"] == 0
    assert "<svg" in (lab.folder / "report.html").read_text()

    router, hits = (
        lab.router("root", "--service", definition, "--budget", budget, "--access-log", own),
        0,
    )
    for _, target in dots.workload(COUNT):
        answer = requests.get(router.listen + target)
        assert answer.content == dots.reply(target)
        hits += "; hit" in answer.headers["Cache-Status"]
    until("the log is written", lambda: own.read_text().count("\n") == COUNT)
    predicted = [it["budgets"][0]["offload"] for it in [report, analyze(own)]]
    print(f"offload {hits / COUNT:.3f}, predicted {predicted}")
    assert predicted == pytest.approx([hits / COUNT] * 2, abs=gap)
