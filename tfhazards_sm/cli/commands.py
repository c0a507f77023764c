"""What each command does."""

from __future__ import annotations

import argparse
from contextlib import nullcontext

from tfhazards_sm.cli.folder import staged, write_fit
from tfhazards_sm.cli.logs import doubt_the_query, read_logs
from tfhazards_sm.cli.staff import staff
from tfhazards_sm.comparison.compare import compare
from tfhazards_sm.datasets import simulate_calls
from tfhazards_sm.errors import check_count
from tfhazards_sm.formula.parse import parse
from tfhazards_sm.formula.rows import NOT_IN_SUBSET
from tfhazards_sm.model import TFHazards

__all__ = ["demo", "fit", "staff"]


def demo(options: argparse.Namespace) -> None:
    print("Fitting 100,000 simulated calls.\n")
    res = TFHazards.from_formula(options.formula, simulate_calls(seed=0)).fit()
    print(res.summary())
    if options.out:
        with staged(options.out) as draft:
            write_fit(draft, res, str(res.summary()))
    else:
        res.plot().savefig("tfhazards-demo.png", dpi=150)
    print(f"\nWrote {options.out or 'tfhazards-demo.png'}")


def fit(options: argparse.Namespace) -> None:
    parse(options.formula)  # before a long read
    check_count("--seed", options.seed, 0)
    with staged(options.out) if options.out else nullcontext() as draft:
        calls = read_logs(options)[0]
        model = TFHazards.from_formula(options.formula, calls, options.rank, subset=options.query)
        if options.query:
            doubt_the_query(options.query, model.table.excluded.get(NOT_IN_SUBSET, 0))
        res, boot = model.fit(options.method), None
        if options.bootstrap is not None:
            days = None if model.record.formula.cluster else model.record.spells_for("The bootstrap").day
            boot = res.bootstrap(
                options.bootstrap,
                "day" if days is not None and days.min() < days.max() else None,
                options.seed,
            )
        comparison = compare(res, seed=options.seed) if options.compare else None
        text = "\n\n".join(str(part.summary()) for part in (res, boot, comparison) if part is not None)
        if draft:
            write_fit(draft, res, text, boot, comparison)
    print(text + (f"\n\nWrote {options.out}" if options.out else ""))
