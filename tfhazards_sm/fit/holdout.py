"""The log-likelihood of other rows, on a fit's own grid."""

from __future__ import annotations

import numpy as np

from tfhazards_sm._typing import Data, PerRow
from tfhazards_sm.errors import warn
from tfhazards_sm.fit.build import no_rows
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.formula.rows import MISSING
from tfhazards_sm.formula.subjects import Structure
from tfhazards_sm.grid.binning import PAST_THE_STOP
from tfhazards_sm.grid.risk import Risk


def holdout_loglike(fit: Fit, newdata: Data, freq_weights: PerRow | None) -> float:
    binned = fit.data.reader.bin(newdata, Structure(freq_weights))
    spells = binned.spells.pieces
    if not len(spells):
        raise no_rows(binned.tally.excluded)
    # Waits of 0, and others that end before the start, are not the model's to score, wherever they arrive.
    excluded, counted = binned.tally.excluded, f"{fit.data.noun}s"
    lost = {
        f"{counted} with missing values": excluded.get(MISSING, 0),
        f"{counted} off the grid": binned.tally.waits_off_axis + excluded.get(PAST_THE_STOP, 0),
        "events past the stop": binned.tally.events_past_stop,
    }
    if fit.data.reader.options.duration.start is None and fit.grid.duration.start:
        lost[f"{counted} off the grid"] += sum(
            n for reason, n in excluded.items() if reason.startswith("wait of")
        )
    if any(lost.values()):
        left_out = ", ".join(f"{n:,.0f} {what}" for what, n in lost.items() if n)
        warn(
            f"The log-likelihood leaves out {left_out}, so it cannot be set beside that of a fit on another "
            "grid. tfh.compare(..., data=) scores fits on the same rows."
        )
    per_call = Risk(spells, fit.solution.effects).loglike(fit.solution.hazard) - spells.event * np.log(
        fit.width
    )
    return float(spells.weights @ per_call)
