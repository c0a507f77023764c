"""Summaries as text, HTML, LaTeX and CSV, in each of which a user's text stays text."""

from __future__ import annotations

import html
import textwrap
from dataclasses import dataclass

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from tfhazards_sm.tables.spreadsheet import csv_text

WIDTH = 78
_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}", '"': "''"}
)


@dataclass(frozen=True)
class Block:
    """One table. `aligns` has an l or an r for each column; by default only the first is an l."""

    rows: list[list[str]]
    header: list[str] | None = None
    aligns: str | None = None

    @property
    def lines(self) -> list[list[str]]:
        return ([self.header] if self.header else []) + self.rows

    @property
    def alignment(self) -> str:
        return self.aligns or "l" + "r" * (len(self.lines[0]) - 1)

    @property
    def widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self.lines, strict=True)]

    @classmethod
    def of(cls, table: SimpleTable) -> Block:
        """What any statsmodels table holds now."""
        rows = [[str(cell) for cell in row] for row in table.data]
        rows = [row + [""] * (max(map(len, rows)) - len(row)) for row in rows]
        headed = len(table) > 1 and table[0].datatype == "header"
        aligns = getattr(table, "aligns", None)
        return cls(
            rows[headed:],
            rows[0] if headed else None,
            aligns if aligns and len(aligns) == len(rows[0]) else None,
        )

    def html(self, title: str = "") -> str:
        rows = [[html.escape(cell) for cell in row] for row in self.lines]
        return SimpleTable(
            rows[bool(self.header) :], rows[0] if self.header else None, title=html.escape(title)
        ).as_html()

    def text(self, width: int) -> list[str]:
        widths, aligns = self.widths, self.alignment
        stretchy = [i for i, align in enumerate(aligns) if align == "r"] or [len(aligns) - 1]
        for turn in range(width - sum(widths) - 2 * (len(widths) - 1)):
            widths[stretchy[turn % len(stretchy)]] += 1
        lines = [
            "  ".join(
                c.ljust(w) if a == "l" else c.rjust(w) for c, w, a in zip(row, widths, aligns, strict=True)
            ).rstrip()
            for row in self.lines
        ]
        return [lines[0], "-" * width, *lines[1:]] if self.header else lines

    def latex(self) -> str:
        lines = [" & ".join(cell.translate(_LATEX) for cell in row) + r" \\" for row in self.lines]
        if self.header:
            lines.insert(1, r"\midrule")
        return "\n".join(
            [rf"\begin{{tabular}}{{{self.alignment}}}", r"\toprule", *lines, r"\bottomrule", r"\end{tabular}"]
        )


def wrapped(label: str, text: str) -> list[list[str]]:
    """Rows of a two-column block, for a text that may need several lines."""
    lines = textwrap.wrap(text, WIDTH - 12, break_on_hyphens=False) or [""]
    return [[label if not index else "", line] for index, line in enumerate(lines)]


class Table(SimpleTable):
    """One of a report's `tables`. The base class would pass a level named `<b>` through as markup."""

    aligns: str | None = None

    @classmethod
    def of(cls, block: Block, title: str) -> Table:
        table = cls(block.rows, block.header, title=title)
        table.aligns = block.aligns
        return table

    def as_html(self, **_: object) -> str:
        return Block.of(self).html(self.title or "")

    def as_latex_tabular(self, center: bool = True, **_: object) -> str:
        text = Block.of(self).latex()
        return f"\\begin{{center}}\n{text}\n\\end{{center}}" if center else text

    def as_csv(self, **_: object) -> str:
        return csv_text(Block.of(self).lines)


class Report(Summary):
    """A statsmodels summary, written out from its `tables` as they are at the time."""

    def __init__(self, title: str, blocks: list[Block], notes: list[str]) -> None:
        super().__init__()
        self._title, self._notes = title, notes
        self.tables = [Table.of(block, "" if index else title) for index, block in enumerate(blocks)]

    @property
    def _blocks(self) -> list[Block]:
        return [Block.of(table) for table in self.tables]

    @property
    def _all_notes(self) -> list[str]:
        return self._notes + ([self.extra_txt] if self.extra_txt else [])

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        width = max([WIDTH, *(sum(block.widths) + 2 * len(block.widths) - 2 for block in self._blocks)])
        lines = [self._title.center(width).rstrip()]
        for block in self._blocks:
            lines += ["=" * width, *block.text(width)]
        return "\n".join(
            [
                *lines,
                "=" * width,
                *(textwrap.fill(note, width, break_on_hyphens=False) for note in self._all_notes),
            ]
        )

    def as_html(self) -> str:
        tables = [block.html("" if index else self._title) for index, block in enumerate(self._blocks)]
        return "\n".join(tables + [f"<p>{html.escape(note)}</p>" for note in self._all_notes])

    def as_latex(self) -> str:
        """Needs the booktabs package, as statsmodels' summaries do."""
        title = rf"\textbf{{{self._title.translate(_LATEX)}}}"
        tables = "\n\n\\medskip\n".join([title, *(block.latex() for block in self._blocks)])
        notes = (note.translate(_LATEX) for note in self._all_notes)
        return "\n\n".join([f"\\begin{{center}}\n{tables}\n\\end{{center}}", *notes])

    def as_csv(self) -> str:
        rows = (row for block in self._blocks for row in block.lines)
        return csv_text([[self._title], *rows, *([note] for note in self._all_notes)])
