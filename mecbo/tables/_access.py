"""Splits the lines of an access log into fields, so that it reads as a table."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterable, Sequence
from itertools import islice

from mecbo.tables._header import HEADER_WITHIN, Header

Fields = dict[str, str]
MAX_FIELDS = 100
_LONGEST_KEY = 300

_DAY = r"\d\d/[A-Za-z]{3}/\d{4}:\d\d:\d\d:\d\d"
# `option httplog` and `option tcplog`, with or without syslog's prefix. Only the first has a status.
_HAPROXY = re.compile(
    rf" \[(?P<time>{_DAY}\.\d+)\] (?P<frontend>\S+) (?P<backend>[^\s/]+)/(?P<server>\S+) "
    r"(?:(?:-?\d+/){4}\+?(?P<active>\d+) (?P<status>-?\d+) \S+ \S+ \S+|(?:-?\d+/){2}\+?(?P<total>\d+) \S+) "
    r"(?P<state>\S\S)"
)
_STAMP = re.compile(rf"{_DAY}|\d{{4}}-\d\d-\d\dT\d\d:\d\d:\d\d")
_MSEC = re.compile(r"[12]\d{9}\.\d{3}")
_HAS_TIME = re.compile(rf'(?:^|[\s|\["=])(?:(?:{_STAMP.pattern})[\d.:+Z-]{{0,16}}|{_MSEC.pattern})(?:[\s|\]"]|$)')
# nginx lists a request's attempts as `a, b`, or as `a : b` after a redirect, even where no quotes hold them together.
_FIELD = re.compile(
    r'(?:(?P<key>[A-Za-z_][\w.-]{0,63})=)?(?:"(?P<quoted>[^"]*)"?|\[(?P<bracketed>\d\d[^\]]{0,40})\](?![^\s|])'
    r"|(?P<bare>[^\s|]+(?:(?:(?<=,) | : )[^\s|]+)*))"
)
_REQUEST = re.compile(r"[A-Z]+ \S+ HTTP/[\d.]+")


def as_table(lines: Sequence[str]) -> tuple[list[str], Header] | None:
    """A comma-separated line for each of the log's, and titles for them. None if this is no access log."""
    first = list(islice(filter(str.strip, lines), HEADER_WITHIN))
    split: Callable[[str], Fields]
    if any(map(_HAPROXY.search, first)):
        split, program = _haproxy_fields, "HAProxy"
    elif first and all(map(_json_fields, first[:2])):
        split, program = _json_fields, "nginx"
    elif first and all(_HAS_TIME.search(line) and len(_plain_fields(line)) > 2 for line in first[:2]):
        # Only HAProxy puts milliseconds in such a date.
        split, program = _plain_fields, "HAProxy" if re.search(rf"{_DAY}\.", first[0]) else "nginx"
    else:
        return None
    keys = _keys(map(split, lines if split is _json_fields else first))  # in JSON, a rare field may come late
    titles = _name_fields(keys, [split(line) for line in first]) if split is _plain_fields else keys
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    skipped = []
    for row, (line, fields) in enumerate(zip(lines, map(split, lines), strict=True), 1):
        writer.writerow([fields.get(key, "") for key in keys] if fields else [])
        if not fields and line.strip():
            skipped.append(row)
    notes = [f"Left out {len(skipped):,} line(s) that hold no whole request, from row {row}." for row in skipped[:1]]
    header = Header(0, ",", titles, True, program, tuple(notes))
    return io.StringIO(text.getvalue(), newline="").readlines(), header


def _keys(records: Iterable[Fields]) -> list[str]:
    keys: Fields = {}
    for fields in records:
        keys |= fields
        if len(keys) >= MAX_FIELDS:
            break
    return list(keys)[:MAX_FIELDS]


def _haproxy_fields(line: str) -> Fields:
    if not (found := _HAPROXY.search(line)):
        return {}
    # The state's first letter says who ended the session early: in lower case, by a timeout; C is the client.
    ended_by = found["state"][0]
    status = "timeout" if ended_by in "scC" else "error" if ended_by != "-" else found["status"] or "ok"
    named = {name: found[name] for name in ("time", "frontend", "backend", "server")}
    return named | {"delay_ms": found["active"] or found["total"], "status": status}


def _json_fields(line: str) -> Fields:
    try:
        fields = json.loads(line)
        return _flattened(fields, "") if isinstance(fields, dict) else {}
    except (ValueError, RecursionError):
        return {}


def _flattened(fields: dict[str, object], prefix: str) -> Fields:
    flat: Fields = {}
    for key, value in fields.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{key}."[:_LONGEST_KEY])
        else:
            flat[prefix + key] = "" if value is None else " ".join(str(value).splitlines())
    return flat


def _plain_fields(line: str) -> Fields:
    return {
        found["key"] or f"field {number}": found["quoted"] or found["bracketed"] or found["bare"] or ""
        for number, found in enumerate(islice(_FIELD.finditer(line), MAX_FIELDS), 1)
    }


def _name_fields(keys: list[str], sample: list[Fields]) -> list[str]:
    """Times show what they are, and the status follows the request, as in the combined format."""

    def first_with(pattern: re.Pattern[str]) -> int | None:
        fits = (2 * sum(bool(pattern.match(each.get(key, ""))) for each in sample) > len(sample) for key in keys)
        return next((place for place, fit in enumerate(fits) if fit), None)

    titles, request = list(keys), first_with(_REQUEST)
    status = request + 1 if request is not None and request + 1 < len(keys) else None
    if status is not None and not re.fullmatch(r"\d{3}", sample[0].get(keys[status], "")):
        status = None
    for title, place in (("msec", first_with(_MSEC)), ("time", first_with(_STAMP)), ("status", status)):
        if place is not None and title not in titles and titles[place].startswith("field "):
            titles[place] = title
    return titles
