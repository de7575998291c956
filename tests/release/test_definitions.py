"""A release's definitions still mean what they meant."""

from pathlib import Path

from pinned import Release, explain

from support import BINARIES, run


def test_every_definition_passes_check(release: Release) -> None:
    files = list(release.folder.glob("services/*.toml"))
    assert files
    for file in files:
        run(BINARIES / "cellway", "check", file)


def test_requests_keep_their_operation_region_and_variant(release: Release, tmp_path: Path) -> None:
    """Routers name held data by its variant, on disk and to each other, so it must not change."""
    for case in release.read("explained.json"):
        definition = release.folder / "services" / case["definition"]
        explained = explain(BINARIES / "cellway", definition, case["request"], tmp_path)
        assert explained == case["explained"], case
