# Two replicas of Argus before the pods of a Service named llm, with a Redis between them.
# Do not name that Service vllm: Kubernetes would give its pods a VLLM_PORT that vLLM refuses.
# First: kubectl create secret generic argus --from-literal=ARGUS_KEY=... --from-literal=REDIS_PASSWORD=...
apiVersion: v1
kind: ConfigMap
metadata: {name: argus}
data:
  backends.yaml: |
    discovery:
      - {kubernetes: llm}
    api_keys:
      - key: ${ARGUS_KEY}
    replicas:
      redis_url: redis://argus-redis:6379
      password: ${REDIS_PASSWORD}
    # The delay lets the Service forget a stopping pod before it closes its port.
    limits: {drain_delay_s: 5, grace_s: 110}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: argus}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: argus}
rules:
  - {apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: argus}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: argus}
subjects: [{kind: ServiceAccount, name: argus}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: argus}
spec:
  replicas: 2
  strategy: {rollingUpdate: {maxUnavailable: 0}}
  selector: {matchLabels: {app: argus}}
  template:
    metadata: {labels: {app: argus}}
    spec:
      serviceAccountName: argus
      enableServiceLinks: false
      terminationGracePeriodSeconds: 120
      securityContext: {runAsNonRoot: true, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: argus
          image: argus-router:0.1.0 # Build it from deploy/Dockerfile, and push it where the cluster pulls.
          envFrom: [{secretRef: {name: argus}}]
          ports: [{name: http, containerPort: 8000}]
          livenessProbe: {httpGet: {path: /health, port: http}, periodSeconds: 10, timeoutSeconds: 3}
          readinessProbe: {httpGet: {path: /ready, port: http}, periodSeconds: 2, failureThreshold: 2}
          resources: {requests: {cpu: "1", memory: 512Mi}, limits: {memory: 2Gi}}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: config, mountPath: /etc/argus}
            - {name: state, mountPath: /var/lib/argus}
      volumes:
        - {name: config, configMap: {name: argus}}
        - {name: state, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata: {name: argus}
spec:
  selector: {app: argus}
  ports: [{name: http, port: 8000, targetPort: http}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: argus}
spec: {maxUnavailable: 1, selector: {matchLabels: {app: argus}}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: argus-redis}
spec:
  selector: {matchLabels: {app: argus-redis}}
  template:
    metadata: {labels: {app: argus-redis}}
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      containers:
        - name: redis
          image: redis:7-alpine
          args: [--save, "", --requirepass, $(REDIS_PASSWORD)]
          env: [{name: REDIS_PASSWORD, valueFrom: {secretKeyRef: {name: argus, key: REDIS_PASSWORD}}}]
          readinessProbe: {tcpSocket: {port: 6379}}
          resources: {requests: {cpu: 100m, memory: 128Mi}}
---
apiVersion: v1
kind: Service
metadata: {name: argus-redis}
spec:
  selector: {app: argus-redis}
  ports: [{port: 6379}]
