"""One interval over all its days: what so many agents give, and the fewest that are enough."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError
from tfhazards_sm.queueing.demand import Demand
from tfhazards_sm.queueing.quadrature import StepPatience
from tfhazards_sm.queueing.steady_state import Queues, log_free_odds
from tfhazards_sm.queueing.targets import Measures, Targets

OF_CALLS = ("p_abandon", "service_level", "p_wait", "mean_wait")
BUSY = ("busy_arrival_rate", "busy_p_abandon", "busy_service_level")


def _fewest(enough: Callable[[int], bool], guess: int) -> int:
    """The least count that is enough, given that more always is; quick when the guess is close."""
    step, high = 1, max(guess, 1)
    if enough(high):
        while (low := max(high - step, 0)) > 0 and enough(low):
            high, step = low, step * 2
    else:
        low = high
        while not enough(high := low + step):
            low, step = high, step * 2
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def _busy_day(days: Demand, values: Array, overall: Array) -> int:
    """The load that nine days in ten do not pass; or a higher, if that day does better than the mean call."""
    place = min(int(np.searchsorted(np.cumsum(days.shares), 0.9 - 1e-9)), len(days.loads) - 1)
    no_better = (values[:, 0] >= overall[0] - 1e-12) & (values[:, 1] <= overall[1] + 1e-12)
    return place + int(no_better[place:].argmax())


def measures_of(days: Demand, agents: int, patience: StepPatience, within: float) -> Measures:
    """Of all an interval's calls, each day being a stationary queue at its own load; and of a busy day."""
    loads = days.loads
    # These hold with no agents, or too few for a steady state.
    hopeless = (1 - patience.never_abandon, 0.0, 1.0, patience.mean, np.nan if agents == 0 else 1.0)
    values: Array = np.where(loads[:, None] > 0, hopeless, (0.0, 1.0, 0.0, 0.0, 0.0))
    if (steady := (loads > 0) & (agents > loads * patience.never_abandon)).any():
        queues = Queues(loads[steady] / days.service, 1 / days.service, agents, patience)
        level = queues.service_level(np.array([within]))[:, 0]
        values[steady] = np.column_stack(
            [queues.p_abandon, level, queues.p_wait, queues.mean_wait, queues.occupancy]
        )
    if np.isnan(values[:, :4]).any():
        raise DataError(
            f"The queue of {agents:,} agents, at a load of {days.load:.3g}, came out as no number. "
            "Check the units of the service time and of the arrival rate."
        )
    weights = days.rates * days.shares
    overall = np.average(values[weights > 0, :4], 0, weights[weights > 0])
    busy = _busy_day(days, values, overall)
    return (
        dict(zip(OF_CALLS, overall.tolist(), strict=True))
        | {"occupancy": float(days.shares @ values[:, 4]), "steady": bool((steady | (loads == 0)).all())}
        | dict(zip(BUSY, [days.rates[busy], *values[busy, :2]], strict=True))
    )


def fewest_agents(days: Demand, patience: StepPatience, targets: Targets, guess: int) -> tuple[int, Measures]:
    measures = cache(lambda agents: measures_of(days, agents, patience, targets.within))
    agents = _fewest(
        lambda agents: bool(measures(agents)["steady"]) and targets.met_by(measures(agents)), guess
    )
    return agents, measures(agents)


def erlang_c_agents(rate: float, service: float, targets: Targets) -> int:
    """Nobody abandons here, so an abandonment target asks only that the queue be stable."""
    load = rate * service

    def enough(agents: int) -> bool:
        if agents <= load:
            return False
        p_wait = math.exp(-np.logaddexp(0.0, log_free_odds(load, agents) + math.log(agents / load - 1)))
        level = 1 - p_wait * math.exp(-(agents - load) * targets.within / service)
        mean_wait = p_wait * service / (agents - load)
        return targets.met_by(
            {"p_abandon": 0, "service_level": level, "mean_wait": mean_wait, "occupancy": load / agents}
        )

    return _fewest(enough, int(load) + 1)
