"""Call logs, in the forms in which they are exported, to frames."""
