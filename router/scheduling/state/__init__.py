"""Facts about a backend: what runs on it, what it has cached, and what it owes."""
