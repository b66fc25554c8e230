"""A pool on this machine, with the router in front."""
