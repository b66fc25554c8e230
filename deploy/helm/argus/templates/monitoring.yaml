{{- $name := include "argus.name" . }}
{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ $name }}
  labels: {{ toJson .Values.serviceMonitor.labels }}
spec:
  selector: {matchLabels: {{ include "argus.labels" . }}}
  endpoints:
    - port: http
      interval: 15s
      {{- with .Values.serviceMonitor.apiKeyKey }}
      authorization: {credentials: {name: {{ required "an API key needs secretName" $.Values.secretName | quote }}, key: {{ . | quote }}}}
      {{- end }}
{{- end }}
{{- with .Values.keda }}
{{- if .enabled }}
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: {name: {{ $name }}}
spec:
  scaleTargetRef: {name: {{ required "set keda.deployment to the model servers' Deployment" .deployment | quote }}}
  minReplicaCount: {{ .minReplicas }}
  maxReplicaCount: {{ .maxReplicas }}
  triggers:
    - type: prometheus
      metricType: AverageValue
      metadata:
        serverAddress: {{ .prometheusUrl | quote }}
        # Each router estimates the whole pool's need from its own share of the requests.
        query: avg(argus_backends_needed{namespace="{{ $.Release.Namespace }}", service="{{ $name }}", tier="{{ .tier }}"})
        threshold: "1"
{{- end }}
{{- end }}
