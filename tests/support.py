"""What the tests that run real binaries share."""

import os
import subprocess
import time
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[1]
BINARIES = Path(os.environ.get("CARGO_TARGET_DIR", REPOSITORY / "target")) / os.environ.get(
    "PROFILE", "release"
)


def until(what, probe, patience=60, pause=0.02):
    deadline = time.monotonic() + patience
    while not (found := probe()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause)
    return found


def run(*command, **options):
    """Runs a command in the repository, and returns what it prints."""
    done = subprocess.run(
        command, cwd=REPOSITORY, capture_output=True, text=True, check=False, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
