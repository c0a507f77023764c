"""How much memory a file may ask for as it is loaded: a fixed amount, and so much for each of its bytes."""

from __future__ import annotations

FREE = 64_000_000  # bytes
FOR_EACH_BYTE = 1_100  # a little over the most that deflate packs into one
COST_OF_TEXT = 3  # for each byte: as read, as decoded, and as parsed


def cost_of_objects(text: bytes) -> int:
    """Roughly, the bytes that some JSON takes once it is parsed."""
    return 40 * text.count(b",") + 200 * (text.count(b"[") + text.count(b"{"))


class Allowance:
    """What is `left` is spent before the memory is."""

    def __init__(self, left: float) -> None:
        self.left = left

    def spend(self, cost: float, what: str) -> None:
        self.left -= cost
        if self.left < 0:
            raise ValueError(
                f"{what} would take memory above the limit for a file of its size; trusted=True lifts that"
            )

    def spend_on_code(self, text: object, what: str) -> None:
        """For parsing a formula or a pattern."""
        if not isinstance(text, str):
            raise TypeError(f"{what} is not text")
        self.spend(600 * len(text), what)
