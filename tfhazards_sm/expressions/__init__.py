"""The Python inside a formula: what it says, where its names lead, and running it."""
