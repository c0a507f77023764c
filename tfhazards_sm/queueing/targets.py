"""What a plan is asked to meet."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tfhazards_sm._typing import Span
from tfhazards_sm.errors import TFHazardsError, check_rate
from tfhazards_sm.text.spans import in_unit

Measures = dict[str, float]


def checked_share(name: str, value: object, may_be_zero: bool = False) -> float:
    if not (share := check_rate(name, value, may_be_zero)) < 1:
        raise TFHazardsError(f"{name} must lie between 0 and 1 (0.05 is 5%), not {value!r}.")
    return share


@dataclass(frozen=True)
class Targets:
    """The `most` of some measures, and the least `share` of the calls to be answered `within` a time."""

    most: Measures
    share: float | None
    within: float

    @classmethod
    def of(
        cls,
        max_abandon: float | None,
        service_level: tuple[float, Span] | None,
        max_wait: Span | None,
        max_occupancy: float | None,
        unit: str | None,
    ) -> Targets:
        most = {}
        if max_abandon is not None:
            most["p_abandon"] = checked_share("max_abandon", max_abandon)
        if max_wait is not None:
            most["mean_wait"] = check_rate("max_wait", in_unit(max_wait, unit, "max_wait"))
        if max_occupancy is not None:
            most["occupancy"] = 1.0 if max_occupancy == 1 else checked_share("max_occupancy", max_occupancy)
        if service_level is None:
            return cls(most, None, 0.0)
        if np.array(service_level, dtype=object).shape != (2,):
            raise TFHazardsError(
                f'service_level must be a share and a time, such as (0.8, "20s"), not {service_level!r}.'
            )
        (share, within), name = service_level, "The time in service_level"
        return cls(
            most,
            checked_share("The share in service_level", share),
            check_rate(name, in_unit(within, unit, name), True),
        )

    def __bool__(self) -> bool:
        return bool(self.most) or self.share is not None

    def each_met_by(self, found: Measures) -> dict[str, bool]:
        enough = {} if self.share is None else {"service_level": found["service_level"] >= self.share}
        return enough | {name: found[name] <= most for name, most in self.most.items()}

    def met_by(self, found: Measures) -> bool:
        return all(self.each_met_by(found).values())
