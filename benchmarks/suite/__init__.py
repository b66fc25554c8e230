"""Simulated pools and loads, for tuning the scheduler in minutes."""
