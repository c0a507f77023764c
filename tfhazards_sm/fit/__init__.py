"""The records of data on a grid and of a fit, and how they are built, solved and predicted from."""
