"""The exact steady state of the M/M/n+G queue.

With S the survival function of patience and G its integral from 0, the offered wait of a
delayed call has a density proportional to exp(phi(x)), phi(x) = lambda G(x) - n mu x
(Baccelli and Hebuterne; Zeltyn and Mandelbaum). Every measure is an integral against it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from tfhazards_sm._typing import Array, Values
from tfhazards_sm.errors import TFHazardsError, check_count, check_rate
from tfhazards_sm.fit.distribution import WaitDistribution
from tfhazards_sm.queueing.quadrature import WEIGHTS, StepPatience, TabulatedPatience, nodes_of

Patience = StepPatience | TabulatedPatience
NEGLIGIBLE = 45.0  # how far below its peak phi is followed
STEEPEST = 3.0  # the most that phi may change within a panel
_STEPS = 2.0 ** np.arange(-1, 64)
_LADDER = np.r_[-_STEPS[::-1], 0.0, _STEPS]


def log_free_odds(load: float, agents: int) -> float:
    """The log of P(an agent is free) / P(exactly one is free), which is 1 / Erlang B of n - 1."""
    terms = np.cumsum(np.log(np.arange(agents - 1, 0, -1) / load))
    return float(np.logaddexp.reduce(terms, initial=0.0))


class QueueResults:
    """Long-run measures of a queue, from `mmng`. Times are in the unit of the rates.

    Attributes
    ----------
    p_wait : float
        The chance that an arrival finds every agent busy.
    p_abandon, p_abandon_given_wait : float
    mean_wait : float
        Over all arrivals, until they are answered or abandon.
    mean_wait_served : float
        Over the calls that are answered, at once or not.
    mean_queue : float
    occupancy : float
        The share of the agents' time that is spent serving.
    """

    def __init__(self, arrival_rate: float, service_rate: float, agents: int, patience: Patience) -> None:
        self.arrival_rate, self.service_rate, self.agents, self._patience = (
            arrival_rate,
            service_rate,
            agents,
            patience,
        )
        self._capacity = agents * service_rate
        self._edges, self._peak = self._panels()
        x, ended, area, mass = self._integrand(self._edges[:-1], self._edges[1:])
        self._total = mass.sum()
        served = mass * (1 - ended)
        self._served_by = np.concatenate([[0.0], np.cumsum(served.sum(axis=1))]) / self._total

        log_odds = (
            np.log(arrival_rate * self._total)
            + self._peak
            - log_free_odds(arrival_rate / service_rate, agents)
        )
        self.p_wait, self._p_no_wait = float(special.expit(log_odds)), float(special.expit(-log_odds))
        self.p_abandon_given_wait = float(np.vdot(mass, ended) / self._total)
        self.p_abandon = self.p_wait * self.p_abandon_given_wait
        answered = self._p_no_wait + self.p_wait * float(self._served_by[-1])
        self.mean_wait = self.p_wait * float(np.vdot(mass, area) / self._total)
        self.mean_wait_served = self.p_wait * float(np.vdot(served, x) / self._total) / answered
        self.mean_queue = arrival_rate * self.mean_wait
        self.occupancy = min(arrival_rate * answered / self._capacity, 1.0)

    def __repr__(self) -> str:
        names = ("p_wait", "p_abandon", "mean_wait", "mean_queue", "occupancy")
        return (
            f"<M/M/{self.agents}+G: " + ", ".join(f"{name}={getattr(self, name):.4g}" for name in names) + ">"
        )

    def _phi(self, x: Array) -> Array:
        return self.arrival_rate * self._patience.on_panels(x[:, None])[1][:, 0] - self._capacity * x

    def _panels(self) -> tuple[Array, float]:
        """Edges that cover the density, with phi smooth and gentle between them; and phi's peak.

        phi is concave, so steps that double outward from its mode cannot miss any mass.
        """
        load = self.arrival_rate / self._capacity
        mode = max(float(self._patience.isf(1 / load)), 0.0) if load > 1 else 0.0
        ladder = np.maximum(mode + _LADDER / max(self.arrival_rate, self._capacity), 0.0)
        phi = self._phi(ladder)
        peak = float(phi[len(_STEPS)])
        low = np.flatnonzero(phi < peak - NEGLIGIBLE)
        below, above = low[low < len(_STEPS)], low[low > len(_STEPS)]
        if not len(above) or not np.isfinite(peak):
            raise TFHazardsError(
                "The queue has no steady state within numerical reach: "
                "callers are too patient for this overload."
            )
        ladder = ladder[below[-1] if len(below) else 0 : above[0] + 1]
        knots = self._patience.breaks
        edges = np.union1d(ladder, knots[(knots > ladder[0]) & (knots < ladder[-1])])
        for _ in range(60):
            phi = self._phi(edges) - peak
            highest = np.maximum(phi[1:], phi[:-1])
            matters = np.flatnonzero(highest > -NEGLIGIBLE)
            edges = edges[matters[0] : matters[-1] + 2]
            # Far down the slope a coarser panel does no harm.
            steep = (np.abs(np.diff(phi)) > STEEPEST - highest / 2)[matters[0] : matters[-1] + 1]
            if not steep.any():
                break
            edges = np.sort(np.concatenate([edges, (edges[1:] + edges[:-1])[steep] / 2]))
        return edges, peak

    def _integrand(self, left: Array, right: Array) -> tuple[Array, Array, Array, Array]:
        x = nodes_of(left, right)
        ended, area = self._patience.on_panels(x)
        density = np.exp(self.arrival_rate * area - self._capacity * x - self._peak)
        return x, ended, area, density * ((right - left)[:, None] * WEIGHTS)

    def service_level(self, t: ArrayLike) -> Values:
        """The share of all arrivals that are answered within t. A call that abandons is a miss."""
        times = np.asarray(t, dtype=float)
        if not (times >= 0).all():
            raise TFHazardsError(f"t must be at least 0, not {t!r}.")
        within = np.minimum(np.maximum(times.ravel(), self._edges[0]), self._edges[-1])
        panel = np.searchsorted(self._edges, within, side="right") - 1
        _, ended, _, mass = self._integrand(self._edges[panel], within)
        served = self._served_by[panel] + (mass * (1 - ended)).sum(axis=1) / self._total
        return np.minimum(self._p_no_wait + self.p_wait * served, 1.0).reshape(times.shape)[()]


def mmng(arrival_rate: float, service_rate: float, agents: int, patience: Any) -> QueueResults:
    """Solve the queue with Poisson arrivals, exponential service and any patience.

    Parameters
    ----------
    arrival_rate, service_rate : float
        Calls per unit of time: that arrive, and that one busy agent completes.
    agents : int
    patience : distribution or None
        From `res.get_distribution`, or a frozen scipy distribution, in the same unit of time.
        None means that nobody abandons, which is Erlang C.

    Returns
    -------
    QueueResults
    """
    arrival_rate, service_rate = (
        check_rate("arrival_rate", arrival_rate),
        check_rate("service_rate", service_rate),
    )
    if isinstance(agents, float) and agents % 1 == 0:  # as in a row of a staffing table
        agents = int(agents)
    check_count("agents", agents)
    capacity = agents * service_rate
    if patience is None:
        patience = WaitDistribution([0.0], [0.0])
    # Far in a distribution's tail, overflow gives the right limit.
    with np.errstate(over="ignore", under="ignore", divide="ignore"):
        if isinstance(patience, WaitDistribution):
            patience = StepPatience(patience)
        else:
            patience = TabulatedPatience(patience, 1e-9 / max(arrival_rate, capacity), 1e19 / capacity)
        stay = patience.never_abandon
        if arrival_rate * stay >= capacity:
            raise TFHazardsError(
                "The queue has no steady state: "
                f"callers who never abandon arrive at a rate of {arrival_rate * stay:g}, "
                f"and {agents} agents can serve only {capacity:g}, so it grows for ever."
            )
        return QueueResults(arrival_rate, service_rate, int(agents), patience)
