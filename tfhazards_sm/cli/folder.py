"""A fit written out as a folder of tables and figures."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from tfhazards_sm.comparison.compare import Comparison
from tfhazards_sm.errors import DataError, TFHazardsError
from tfhazards_sm.inference.bands import Band
from tfhazards_sm.inference.bootstrap import Bootstrap
from tfhazards_sm.inference.drawing import over_calls, seen_at
from tfhazards_sm.results import TFHazardsResults
from tfhazards_sm.tables.spreadsheet import write_csv

_OPTIONAL = ("comparison.csv", "comparison.png", "effects.csv")


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move to `folder` only if the block succeeds."""
    folder = folder.absolute()
    home = next(place for place in (folder, *folder.parents) if place.exists())
    if not home.is_dir():
        raise TFHazardsError(f"Cannot write to the folder {folder}: {home} is a file.")
    draft = home / f".tfhazards-{secrets.token_hex(8)}"
    draft.mkdir()
    try:
        yield draft
        if not folder.exists():
            folder.parent.mkdir(parents=True, exist_ok=True)
            draft.rename(folder)
            return
        written = {file.name for file in draft.iterdir()}
        if blocked := [name for name in written if (folder / name).is_dir()]:
            raise TFHazardsError(f"Cannot write {folder / blocked[0]}: it is a folder.")
        # What an earlier run left would pass for part of this one.
        for name in (
            set(_OPTIONAL) - written if "fit.tfh" in written and (folder / "fit.tfh").exists() else ()
        ):
            (folder / name).unlink(missing_ok=True)
        for name in written:
            os.replace(draft / name, folder / name)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _write_numbers(table: pd.DataFrame, path: Path) -> None:
    if table.isna().any(axis=None):
        raise DataError(f"Some of {path.name} came out as no number, so nothing was written.")
    write_csv(table, path)


def write_fit(
    folder: Path,
    res: TFHazardsResults,
    text: str,
    boot: Bootstrap | None = None,
    comparison: Comparison | None = None,
) -> None:
    import matplotlib.pyplot as plt

    (folder / "summary.txt").write_text(text + "\n", encoding="utf-8")
    res.save(folder / "fit.tfh")
    _write_numbers(res.hazard, folder / "hazard.csv")
    source = boot or (res if res.method == "reml" else None)
    for what in ("arrival", "duration"):
        if source is not None:
            table, drawn = (source.conf_band(what, as_drawn=flag) for flag in (False, True))
        else:
            shown = over_calls(res.record).at(*seen_at(res.record, None)[:2])
            table, drawn = (
                Band(fit, what, 0.05).frame(0.0, 0.0)[["estimate"]] for fit in (res.record, shown)
            )
        _write_numbers(table.join(drawn.add_prefix("drawn_")), folder / f"{what}.csv")
    if names := res.record.data.effect_names[: res.record.data.reader.design.n_free]:
        effects = res.params[names].to_frame("coef").rename_axis("term")
        if source is not None:
            effects["std_err"], effects[["lower", "upper"]] = (
                source.bse[names],
                source.conf_int().loc[names].to_numpy(),
            )
        _write_numbers(effects, folder / "effects.csv")
    figures = {
        "fit": res.plot(bands=boot or True),
        "histograms": res.plot_histograms(),
        "diagnostics": res.plot_diagnostics(),
    }
    if comparison is not None:
        write_csv(comparison.table, folder / "comparison.csv")
        figures["comparison"] = comparison.plot()
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=150)
        plt.close(figure)
