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
from tfhazards_sm.text.spans import times_in_unit

Patience = StepPatience | TabulatedPatience
NEGLIGIBLE = 45.0  # how far below its peak phi is followed
STEEPEST = 3.0  # the most that phi may change within a panel
_STEPS = 2.0 ** np.arange(-1, 64)
_LADDER = np.r_[-_STEPS[::-1], 0.0, _STEPS]


def log_free_odds(load: Array | float, agents: int) -> Array:
    """The log of P(an agent is free) / P(exactly one is free), which is 1 / Erlang B of n - 1."""
    terms = np.cumsum(np.log(np.arange(agents - 1, 0, -1) / np.asarray(load)[..., None]), axis=-1)
    return np.logaddexp.reduce(terms, axis=-1, initial=0.0)


class Queues:
    """One staff's queues at several arrival `rates`, solved together. Each measure has one value a rate."""

    def __init__(self, rates: Array, service_rate: float, agents: int, patience: Patience) -> None:
        self.rates, self.patience, self.capacity = rates, patience, agents * service_rate
        self.edges, self.peak = self._panels()
        x, ended, area, mass = self._integrand(self.edges[:-1], self.edges[1:])
        self.total = mass.sum(axis=(1, 2))
        mass /= self.total[:, None, None]
        served = mass * (1 - ended)
        self.served_by = np.pad(np.cumsum(served.sum(axis=2), axis=1), [(0, 0), (1, 0)])

        log_odds = np.log(rates * self.total) + self.peak - log_free_odds(rates / service_rate, agents)
        self.p_wait, self.p_no_wait = special.expit(log_odds), special.expit(-log_odds)
        self.p_abandon_given_wait = np.tensordot(mass, ended)
        self.p_abandon = self.p_wait * self.p_abandon_given_wait
        answered = self.p_no_wait + self.p_wait * self.served_by[:, -1]
        self.mean_wait = self.p_wait * np.tensordot(mass, area)
        self.mean_wait_served = self.p_wait * np.tensordot(served, x) / answered
        self.occupancy = np.minimum(rates * answered / self.capacity, 1.0)

    def _phi(self, x: Array) -> Array:
        return self.rates[:, None] * self.patience.on_panels(x[:, None])[1][:, 0] - self.capacity * x

    def _panels(self) -> tuple[Array, Array]:
        """Edges that cover the densities, with each phi smooth and gentle between them; and the peaks.

        phi is concave, so steps that double outward from its mode cannot miss any mass.
        """
        loads = self.rates / self.capacity
        modes = np.where(loads > 1, np.maximum(self.patience.isf(1 / np.maximum(loads, 1.0)), 0.0), 0.0)
        steps = _LADDER / max(self.rates.max(), self.capacity)
        ladder = np.unique(np.maximum(np.r_[modes.min() + steps, modes, modes.max() + steps], 0.0))
        phi = self._phi(ladder)
        peak = phi[np.arange(len(modes)), np.searchsorted(ladder, modes)]
        low = (phi < peak[:, None] - NEGLIGIBLE).all(axis=0)
        below, above = (
            np.flatnonzero(low & (ladder < modes.min())),
            np.flatnonzero(low & (ladder > modes.max())),
        )
        if not len(above) or not np.isfinite(peak).all():
            raise TFHazardsError(
                "The queue has no steady state within numerical reach: "
                "callers are too patient for this overload."
            )
        ladder = ladder[below[-1] if len(below) else 0 : above[0] + 1]
        knots = self.patience.breaks
        edges = np.union1d(ladder, knots[(knots > ladder[0]) & (knots < ladder[-1])])
        for _ in range(60):
            phi = self._phi(edges) - peak[:, None]
            highest = np.maximum(phi[:, 1:], phi[:, :-1])
            matters = highest > -NEGLIGIBLE
            first, last = np.flatnonzero(matters.any(axis=0))[[0, -1]]
            edges = edges[first : last + 2]
            # Far down the slope a coarser panel does no harm.
            steep = np.any(
                (matters & (np.abs(np.diff(phi)) > STEEPEST - highest / 2))[:, first : last + 1], axis=0
            )
            if not steep.any():
                break
            edges = np.sort(np.concatenate([edges, (edges[1:] + edges[:-1])[steep] / 2]))
        return edges, peak

    def _integrand(self, left: Array, right: Array) -> tuple[Array, Array, Array, Array]:
        x = nodes_of(left, right)
        ended, area = self.patience.on_panels(x)
        mass = np.multiply.outer(self.rates, area)
        mass -= self.capacity * x
        mass -= self.peak[:, None, None]
        return x, ended, area, np.exp(mass, out=mass) * ((right - left)[:, None] * WEIGHTS)

    def service_level(self, times: Array) -> Array:
        """By rate and time."""
        within = np.minimum(np.maximum(times, self.edges[0]), self.edges[-1])
        panel = np.searchsorted(self.edges, within, side="right") - 1
        _, ended, _, mass = self._integrand(self.edges[panel], within)
        served = self.served_by[:, panel] + (mass * (1 - ended)).sum(axis=2) / self.total[:, None]
        return np.minimum(self.p_no_wait[:, None] + self.p_wait[:, None] * served, 1.0)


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
        self.arrival_rate, self.service_rate, self.agents = arrival_rate, service_rate, agents
        self._queues = one = Queues(np.array([arrival_rate]), service_rate, agents, patience)
        self.p_wait, self.p_abandon = one.p_wait.item(), one.p_abandon.item()
        self.p_abandon_given_wait, self.occupancy = one.p_abandon_given_wait.item(), one.occupancy.item()
        self.mean_wait, self.mean_wait_served = one.mean_wait.item(), one.mean_wait_served.item()
        self.mean_queue = arrival_rate * self.mean_wait

    def __repr__(self) -> str:
        names = ("p_wait", "p_abandon", "mean_wait", "mean_queue", "occupancy")
        return (
            f"<M/M/{self.agents}+G: " + ", ".join(f"{name}={getattr(self, name):.4g}" for name in names) + ">"
        )

    def service_level(self, t: ArrayLike) -> Values:
        """The share of all arrivals that are answered within t. A call that abandons is a miss."""
        times = times_in_unit(t, self._queues.patience.unit, "t")
        if not (times >= 0).all():
            raise TFHazardsError(f"t must be at least 0, not {t!r}.")
        return self._queues.service_level(times.ravel()).reshape(times.shape)[()]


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
