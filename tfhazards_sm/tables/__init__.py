"""Tables of text, from names and arrays."""
