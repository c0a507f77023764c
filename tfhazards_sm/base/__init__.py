"""The base classes of the results, each with one side of them."""
