"""The ways in: the HTTP gateway, API keys, and the routes for operators."""
