# `proxy`: clients talk to Argus. `picker`: they talk to a gateway, which asks Argus where each request goes.
mode: proxy
replicas: 2

image:
  # Build it from deploy/Dockerfile, and push it where the cluster pulls.
  repository: argus-router
  # Empty: the chart's appVersion.
  tag: ""

# The model servers, in this namespace. The chart makes a headless Service of them, which Argus follows.
modelServers:
  # Their pods' labels, such as {app: vllm}. It may stay empty if `config` lists the backends.
  selector: {}
  port: 8000
  # Any other key of a backend, such as `tier` or `price`.
  options: {}

# Further sections of Argus's configuration, such as `classes` and `api_keys`.
config: {}
# A Secret whose keys become environment variables, for ${NAME} in `config`.
secretName: ""

# Replicas share their load through Redis or Valkey. One replica needs neither.
redis:
  # A server of your own. Empty: the chart runs one.
  url: ""
  # The key of the Secret above that holds its password. The chart's own server needs one.
  passwordKey: REDIS_PASSWORD
  image: valkey/valkey:8-alpine

picker:
  port: 9002
  # Most gateways expect TLS here, and do not check the certificate.
  tls: true
  # A kubernetes.io/tls Secret. Empty: the chart makes a self-signed one.
  tlsSecretName: ""
  # What the gateway does when no picker answers: FailClose or FailOpen.
  failureMode: FailClose

resources:
  requests: {cpu: "1", memory: 512Mi}
  limits: {memory: 2Gi}

# How long open streams may go on when a pod stops.
graceSeconds: 110

serviceMonitor:
  enabled: false
  labels: {}
  # With `api_keys`: the key of the Secret above that holds one of them.
  apiKeyKey: ""

# A KEDA ScaledObject that sizes the model servers' Deployment by `argus_backends_needed`.
keda:
  enabled: false
  deployment: ""
  tier: cloud
  prometheusUrl: http://prometheus-operated.monitoring:9090
  minReplicas: 1
  maxReplicas: 8
