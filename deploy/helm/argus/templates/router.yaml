{{- $name := include "argus.name" . }}
{{- $isPicker := eq .Values.mode "picker" }}
# Argus reloads this by itself when it changes.
apiVersion: v1
kind: ConfigMap
metadata: {name: {{ $name }}}
data:
  backends.yaml: |
    {{- include "argus.config" . | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: {{ $name }}}
spec:
  replicas: {{ .Values.replicas }}
  strategy: {rollingUpdate: {maxUnavailable: 0}}
  selector: {matchLabels: {{ include "argus.labels" . }}}
  template:
    metadata:
      labels: {{ include "argus.labels" . }}
      # These sections take effect only at a start.
      annotations: {checksum/config: {{ pick (include "argus.config" . | fromYaml) "predictor" "observe" "replicas" "picker" | toJson | sha256sum | quote }}}
    spec:
      serviceAccountName: {{ $name }}
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ add .Values.graceSeconds 10 }}
      securityContext: {runAsNonRoot: true, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {{ include "argus.labels" . }}}
      containers:
        - name: argus
          image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
          {{- with .Values.secretName }}
          envFrom: [{secretRef: {name: {{ . | quote }}}}]
          {{- end }}
          ports:
            - {name: http, containerPort: 8000}
            {{- if $isPicker }}
            - {name: grpc, containerPort: {{ .Values.picker.port }}}
            {{- end }}
          livenessProbe: {httpGet: {path: /health, port: http}, periodSeconds: 10, timeoutSeconds: 3}
          readinessProbe: {httpGet: {path: /ready, port: http}, periodSeconds: 2, failureThreshold: 2}
          resources: {{ toJson .Values.resources }}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: config, mountPath: /etc/argus}
            - {name: state, mountPath: /var/lib/argus}
            {{- if and $isPicker .Values.picker.tls }}
            - {name: tls, mountPath: /etc/argus-tls}
            {{- end }}
      volumes:
        - {name: config, configMap: {name: {{ $name }}}}
        - {name: state, emptyDir: {}}
        {{- if and $isPicker .Values.picker.tls }}
        - {name: tls, secret: {secretName: {{ .Values.picker.tlsSecretName | default (printf "%s-tls" $name) }}}}
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{ include "argus.labels" . }}
spec:
  selector: {{ include "argus.labels" . }}
  ports:
    - {name: http, port: 8000, targetPort: http}
    {{- if $isPicker }}
    - {name: grpc, port: {{ .Values.picker.port }}, targetPort: grpc, appProtocol: http2}
    {{- end }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: {{ $name }}}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {{ include "argus.labels" . }}}
