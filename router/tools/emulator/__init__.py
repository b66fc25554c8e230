"""An emulated vLLM server. The router never imports it, and so never sees its timings or lengths."""
