"""What is inferred about a backend from its timings and metrics."""
