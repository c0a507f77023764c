"""The progress bar of a long run."""

from __future__ import annotations

from tqdm import tqdm

SHOWN_AFTER = 3.0  # seconds


def progress_bar(title: str, fits: int, shown: bool) -> tqdm:
    return tqdm(total=fits, desc=title, unit="fit", delay=SHOWN_AFTER, leave=False, disable=not shown)
