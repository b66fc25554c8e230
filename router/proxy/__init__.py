"""One request's attempts: passing the reply on, retries, timeouts and resumption."""
