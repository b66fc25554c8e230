"""From a request to a placed job and its record. It has no client sockets, so any frontend can use it."""
