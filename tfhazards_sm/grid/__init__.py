"""The two axes, the calls placed on them, and the event table."""
