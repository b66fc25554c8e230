"""What a request costs on a backend, in seconds."""
