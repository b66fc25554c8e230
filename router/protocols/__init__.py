"""OpenAI's and Anthropic's requests, replies, events and errors."""
