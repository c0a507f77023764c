"""From fitted patience to queue performance and staffing."""

from tfhazards_sm.fit.distribution import WaitDistribution
from tfhazards_sm.queueing.planning import plot_staffing, staffing
from tfhazards_sm.queueing.replaying import replay
from tfhazards_sm.queueing.simulation import Replay
from tfhazards_sm.queueing.steady_state import QueueResults, mmng

__all__ = ["QueueResults", "Replay", "WaitDistribution", "mmng", "plot_staffing", "replay", "staffing"]
