"""Scripts and dashboards that read a release's status and metrics keep working."""

from collections.abc import Callable
from contextlib import suppress

from monitoring import Monitored
from pinned import Release
from routers import Lab
from shapes import departures, fields

from support import until


def assert_all_appear(pinned: set[str], look: Callable[[], set[str]]) -> None:
    """Some figures show only after an epoch or a certain kind of request, so this looks again."""
    missing = set(pinned)

    def is_complete() -> bool:
        missing.difference_update(look())
        return not missing

    with suppress(AssertionError):
        until("everything that was pinned", is_complete, patience=20, pause=0.2)
    assert not missing


def test_status_keeps_every_field_and_its_type(release: Release, lab: Lab) -> None:
    pinned = list(release.read("status.json").values())
    monitored = Monitored(lab)
    # Whether a field is null depends on the moment. `departures` checks that it is still there.
    filled = {field for field in fields(pinned) if not field.endswith("NoneType")}
    assert_all_appear(filled, lambda: fields(list(monitored.statuses().values())))
    for status in monitored.statuses().values():
        assert not departures(status, pinned)


def test_metrics_keep_every_name_type_and_label(release: Release, lab: Lab) -> None:
    monitored = Monitored(lab)
    assert_all_appear(set(release.read("metrics.json")), lambda: set(monitored.metrics()))
