"""What is peculiar to each kind of inference server."""
