"""Lines of cells to a table of text, with every row that is left out counted."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import pandas as pd

from tfhazards_sm.errors import FileFormatError, listing, warn
from tfhazards_sm.logs.header import header_position, is_types_or_units, totals_lines
from tfhazards_sm.logs.layout import Line


def bad_lines(problem: str, count: int, on_bad_lines: str) -> None:
    if on_bad_lines == "error":
        raise FileFormatError(f'{problem} Mend the file, or leave such rows out with on_bad_lines="warn".')
    warn(f"{problem} {count:,} rows are left out.")


def _mended(cells: list[str], width: int, sep: str) -> list[str] | None:
    if len(cells) >= width and not any(cells[width:]):
        return cells[:width]
    words = " ".join(cells).split()
    return words if sep == "\t" and len(words) == width else None


def _names_and_body(
    lines: list[Line], name: str, header: int | None, given: Sequence[str] | None
) -> tuple[list[str], list[Line]]:
    if not lines:
        raise FileFormatError(f"{name} is empty.")
    if header is False or (header is None and given is not None):
        width = Counter(len(cells) for _, cells in lines).most_common(1)[0][0]
        names, body = [f"column_{place + 1}" for place in range(width)], lines
        if (
            given is not None
            and len(given) < width
            and not any(any(cells[len(given) :]) for _, cells in lines)
        ):
            names = names[: len(given)]
        if given is not None and list(map(str.lower, lines[0][1])) == list(map(str.lower, given)):
            body = lines[1:]
    else:
        numbers = [number for number, _ in lines]
        if header is not None and header not in numbers:
            raise FileFormatError(
                f"header={header}, but {name} has nothing on that line. Lines count from 1, and "
                "header=False is for a file with no column names."
            )
        position = header_position(lines, name) if header is None else numbers.index(header)
        names, body = lines[position][1], lines[position + 1 :]
        if body and not names[-1] and len(body[0][1]) < len(names):
            names = names[: max(len(body[0][1]), max(i for i, cell in enumerate(names) if cell) + 1)]
    if given is not None and len(given) != len(names):
        raise FileFormatError(f"names= holds {len(given)} names, but {name} has {len(names)} columns.")
    return names if given is None else list(given), body


def table_of(
    lines: list[Line], name: str, sep: str, header: int | None, given: Sequence[str] | None, on_bad_lines: str
) -> pd.DataFrame:
    """The cells as text, indexed by line number. `attrs["excluded"]` counts the rows left out."""
    names, body = _names_and_body(lines, name, header, given)
    described = 0
    while (
        described < min(len(body) - 1, 3) and len(body) < len(lines) and is_types_or_units(body[described][1])
    ):
        described += 1
    rows, ragged, repeated = {}, [], 0
    for number, cells in body[described:]:
        row = cells if len(cells) == len(names) else _mended(cells, len(names), sep)
        if row is None:
            ragged.append((number, cells))
        elif row == names:
            repeated += 1
        else:
            rows[number] = row
    if ragged:
        number, cells = ragged[0]
        others = f" So do lines {listing(n for n, _ in ragged[1:])}." if len(ragged) > 1 else ""
        problem = (
            f"{name}, line {number} has {len(cells)} cells where the header has {len(names)}: "
            f"{sep.join(cells)[:80]!r}.{others}"
        )
        bad_lines(problem, len(ragged), on_bad_lines)
    if totals := totals_lines(rows):
        others = f", as are those on lines {listing(totals[1:])}" * (len(totals) > 1)
        warn(f"{name}, line {totals[0]} is a row of totals, and is left out{others}.")
        for line in totals:
            del rows[line]
    table = pd.DataFrame(list(rows.values()), index=list(rows), columns=names, dtype=object)
    counts = {
        "ragged": len(ragged),
        "repeated header": repeated,
        "types or units": described,
        "totals": len(totals),
    }
    table.attrs["excluded"] = {why: count for why, count in counts.items() if count}
    return table
