"""JSON records, one after another or in an array, to a table of text."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator

import pandas as pd

from tfhazards_sm.errors import FileFormatError
from tfhazards_sm.logs.layout import MOST_COLUMNS, cell_text
from tfhazards_sm.logs.table import bad_lines

_BETWEEN = re.compile(r"[\s,]*")


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*(\{\s*["}]|\[\s*[{\]])', text))


def _records(text: str, name: str, on_bad_lines: str, bad: list[str]) -> Iterator[tuple[int, object]]:
    """Each record, with the line on which it begins."""
    decoder, in_array = json.JSONDecoder(), text.lstrip().startswith("[")
    position, line, counted = text.index("[") + 1 if in_array else 0, 1, 0
    while (position := _BETWEEN.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        if in_array and text[position] in "[]" and not text[position + 1 :].strip():
            return
        line, counted = line + text.count("\n", counted, position), position
        try:
            record, position = decoder.raw_decode(text, position)
            yield line, record
        except (json.JSONDecodeError, RecursionError) as error:
            bad.append(
                f"{name}, line {line} is not valid JSON ({getattr(error, 'msg', 'it is nested too deeply')})."
            )
            if on_bad_lines == "error" or not text[position:].partition("\n")[0].strip("{ \r"):
                raise FileFormatError(f"{bad[0]} Mend the file.") from None
            position = text.find("\n", position) + 1 or len(text)
    if in_array:
        raise FileFormatError(f"{name} is a JSON array that is cut short.")


def _flatten(record: dict[str, object], prefix: str, cells: dict[str, str], place: str) -> None:
    for key, value in record.items():
        if isinstance(value, dict):
            _flatten(value, f"{prefix}{key}_", cells, place)
        elif prefix + key in cells:
            raise FileFormatError(f"{place}: two fields would both be named {prefix + key!r}.")
        else:
            cells[prefix + key] = json.dumps(value) if isinstance(value, list) else cell_text(value)


def json_table(text: str, name: str, on_bad_lines: str) -> pd.DataFrame:
    """Nested fields are joined by underscores. An object that only wraps the array of records is opened."""
    bad: list[str] = []
    records = list(_records(text, name, on_bad_lines, bad))
    if bad:
        bad_lines(bad[0], len(bad), on_bad_lines)
    if len(records) == 1 and isinstance(whole := records[0][1], dict):
        arrays = [
            value
            for value in whole.values()
            if isinstance(value, list) and value and isinstance(value[0], dict)
        ]
        if len(arrays) == 1 and len(whole) <= 5:
            records = [(records[0][0], record) for record in arrays[0]]
    rows, names = [], dict[str, None]()
    for line, record in records:
        if not isinstance(record, dict):
            raise FileFormatError(
                f"{name}, line {line}: expected a JSON object for each call, not {record!r:.40}."
            )
        rows.append(cells := dict[str, str]())
        _flatten(record, "", cells, f"{name}, line {line}")
        names |= dict.fromkeys(cells)
        if len(names) > MOST_COLUMNS:
            raise FileFormatError(f"{name} has over {MOST_COLUMNS:,} fields, which is the limit.")
    if not names:
        raise FileFormatError(f"{name} is JSON, but holds no records.")
    columns = {key: [cells.get(key, "") for cells in rows] for key in names}
    # "Queue": null only says that this call has none of the queue's fields.
    kept = {
        k: v for k, v in columns.items() if any(v) or not any(other.startswith(f"{k}_") for other in names)
    }
    table = pd.DataFrame(kept, [line for line, _ in records], dtype=object)
    table.attrs["excluded"] = {"not valid JSON": len(bad)} if bad else {}
    return table
