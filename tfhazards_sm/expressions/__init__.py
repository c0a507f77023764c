"""The Python inside a formula: what it says, where its names lead, and running it.

There is one way in: `Scope.evaluate`, which hands over to `evaluator.run`. Nothing else runs a
formula's text, whole or in part, so the guard on a formula from a file cannot be passed by.
"""
