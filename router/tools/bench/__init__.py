"""Load tests of any OpenAI-compatible endpoint."""
