"""The endpoint picker of the Kubernetes Gateway API Inference Extension. It needs the `picker` extra."""
