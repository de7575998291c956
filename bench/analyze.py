#!/usr/bin/env python3
"""Holds `cellway analyze` against replays in real time, and times it on a million lines."""

import json
import runpy
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.request import urlopen

from lab import BINARIES, REPOSITORY, Lab, Server, prepare

DOTS = runpy.run_path(str(REPOSITORY / "tests/origins/dots.py"))
SECONDS, RATE = 20, 80
# Target, ttl and budget.
CASES = [
    ("0ms", "1h", "256MiB"),
    ("0ms", "1h", "400KB"),
    ("1h", "5s", "256MiB"),
    ("10ms", "5s", "4MB"),
]


def replay(router: Server) -> float:
    began = time.monotonic()

    def ask(numbered: tuple[int, tuple[str, str]]) -> bool:
        number, (_, target) = numbered
        time.sleep(max(0, began + number / RATE - time.monotonic()))
        with urlopen(router.url + target) as answer:
            return "; hit" in answer.headers["Cache-Status"]

    with ThreadPoolExecutor(8) as pool:
        return sum(pool.map(ask, enumerate(DOTS["workload"](SECONDS * RATE)))) / (SECONDS * RATE)


def predict(lab: Lab, definition: str, *options: str) -> float:
    files = [str(lab.write("dots.toml", definition)), str(lab.folder / "access.log")]
    command = [str(BINARIES / "cellway"), "analyze", *files, "--json", "--origin-time=20ms"]
    return float(json.loads(subprocess.check_output([*command, *options]))["budgets"][0]["offload"])


def main() -> None:
    prepare()
    port = DOTS["serve"](0.02)
    with Lab() as lab:
        lab.write("access.log", DOTS["log"](SECONDS * RATE, RATE))
        for target, ttl, budget in CASES:
            definition = DOTS["DEFINITION"].format(port=port, target=target, ttl=ttl)
            real = replay(
                lab.router(definition, "--epoch=1s", f"--budget={budget}", "--disk-budget=0")
            )
            predicted = predict(lab, definition, "--epoch=1s", f"--budgets={budget}")
            print(
                f"target {target}, ttl {ttl}, {budget}: {real:.1%} real, {predicted:.1%} predicted"
            )

        lab.write("access.log", DOTS["log"](1_000_000, RATE))
        for target in ["0ms", "1h"]:
            began = time.monotonic()
            predict(lab, DOTS["DEFINITION"].format(port=port, target=target, ttl="5m"))
            print(f"a million lines, target {target}: {time.monotonic() - began:.1f} s")


if __name__ == "__main__":
    main()
