"""The default graph: a search for the edges that pass a test, and a W on them. See `rounds.py`."""
