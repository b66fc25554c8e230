{{- $name := include "argus.name" . }}
apiVersion: v1
kind: ServiceAccount
metadata: {name: {{ $name }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: {{ $name }}}
rules:
  - {apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: {{ $name }}}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}}
subjects: [{kind: ServiceAccount, name: {{ $name }}, namespace: {{ .Release.Namespace | quote }}}]
{{- with .Values.modelServers.selector }}
---
apiVersion: v1
kind: Service
metadata: {name: {{ $name }}-models}
spec:
  clusterIP: None
  selector: {{ toJson . }}
  ports: [{name: http, port: {{ $.Values.modelServers.port }}}]
{{- end }}
