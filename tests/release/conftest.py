"""Runs each test once for every pinned release, with routers of the current version."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import pytest
from pinned import FIXTURES, Release
from routers import Lab

from support import BINARIES


@pytest.fixture(params=sorted(FIXTURES.iterdir()), ids=lambda folder: folder.name)
def release(request: pytest.FixtureRequest) -> Release:
    return Release(request.param)


@pytest.fixture
def lab(tmp_path: Path) -> Iterator[Lab]:
    with closing(Lab(tmp_path, BINARIES / "cellway")) as lab:
        yield lab
