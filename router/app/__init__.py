"""Wiring only: the parts put together, signals, reloading and worker processes."""
