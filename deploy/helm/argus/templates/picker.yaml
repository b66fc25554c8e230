{{- if eq .Values.mode "picker" }}
{{- $name := include "argus.name" . }}
# Name this pool as the backend of an HTTPRoute.
apiVersion: inference.networking.k8s.io/v1
kind: InferencePool
metadata: {name: {{ $name }}}
spec:
  selector: {matchLabels: {{ toJson .Values.modelServers.selector }}}
  targetPorts: [{number: {{ .Values.modelServers.port }}}]
  endpointPickerRef:
    name: {{ $name }}
    port: {number: {{ .Values.picker.port }}}
    failureMode: {{ .Values.picker.failureMode }}
{{- if and .Values.picker.tls (not .Values.picker.tlsSecretName) }}
{{- $cert := genSelfSignedCert $name nil (list $name (printf "%s.%s.svc" $name .Release.Namespace)) 3650 }}
{{- $kept := (lookup "v1" "Secret" .Release.Namespace (printf "%s-tls" $name)).data }}
---
apiVersion: v1
kind: Secret
type: kubernetes.io/tls
metadata: {name: {{ $name }}-tls}
data: {{ $kept | default (dict "tls.crt" (b64enc $cert.Cert) "tls.key" (b64enc $cert.Key)) | toJson }}
{{- end }}
{{- end }}
