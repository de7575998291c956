"""Compares JSON by its fields and their types, whatever the values are."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

# The keys of these objects are data, not the names of fields.
MAPS = (".reasons", ".stylesheets")


def walk(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Yields a value and all that is in it, each with a path such as `.services[].name`."""
    yield path, value
    if isinstance(value, list):
        for item in value:
            yield from walk(item, f"{path}[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from walk(item, f"{path}.*" if path.endswith(MAPS) else f"{path}.{key}")


def fields(value: Any) -> set[str]:
    """Each path with its type, such as `.services[].name: str`."""
    return {f"{path}: {type(item).__name__}" for path, item in walk(value)}


def departures(value: Any, examples: Iterable[Any]) -> list[str]:
    """Says where a value lacks a field of the examples, or has another type. It may have more."""
    known = defaultdict(list)
    for example in examples:
        for path, item in walk(example):
            known[path].append(item)
    found = []
    for path, item in walk(value):
        # A field that was only ever null does not show what else it may be.
        if all(other is None for other in known[path]):
            continue
        alike = [other for other in known[path] if type(other) is type(item)]
        if not alike:
            found.append(f"{path} is now {item!r}")
        elif isinstance(item, dict) and not path.endswith(MAPS):
            lacking = min((other.keys() - item.keys() for other in alike), key=len)
            found += [f"{path}.{key} is missing" for key in sorted(lacking)]
    return found


def includes(value: Any, pinned: Any) -> bool:
    """Whether a value equals the pinned one, apart from any extra fields."""
    if isinstance(value, dict) and isinstance(pinned, dict):
        return all(key in value and includes(value[key], pinned[key]) for key in pinned)
    if isinstance(value, list) and isinstance(pinned, list):
        return len(value) == len(pinned) and all(map(includes, value, pinned))
    return value == pinned
