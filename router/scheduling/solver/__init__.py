"""Assigns the requests of one slot together. It knows nothing of tokens or clocks."""
