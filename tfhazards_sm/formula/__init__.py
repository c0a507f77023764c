"""From formula text and a frame to plain arrays."""
