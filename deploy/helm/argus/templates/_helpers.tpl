{{- define "argus.name" -}}
{{ contains "argus" .Release.Name | ternary .Release.Name (printf "%s-argus" .Release.Name) | trunc 54 | trimSuffix "-" }}
{{- end }}

{{- define "argus.labels" -}}
{app.kubernetes.io/name: argus, app.kubernetes.io/instance: {{ .Release.Name | quote }}}
{{- end }}

{{- define "argus.runsRedis" -}}
{{ if and (gt (int .Values.replicas) 1) (not .Values.redis.url) }}true{{ end }}
{{- end }}

{{- define "argus.config" -}}
{{- $name := include "argus.name" . }}
{{- if not (has .Values.mode (list "proxy" "picker")) }}{{ fail "mode must be proxy or picker" }}{{ end }}
{{- /* The delay lets the Service forget a stopping pod before it closes its port. */}}
{{- $own := dict "limits" (dict "drain_delay_s" 5 "grace_s" .Values.graceSeconds) }}
{{- if or (include "argus.runsRedis" .) .Values.redis.url }}
  {{- $replicas := dict "redis_url" (.Values.redis.url | default (printf "redis://%s-redis:6379" $name)) "namespace" $name }}
  {{- if and .Values.secretName .Values.redis.passwordKey }}
    {{- $_ := set $replicas "password" (printf "${%s}" .Values.redis.passwordKey) }}
  {{- else if not .Values.redis.url }}
    {{- fail "several replicas need a password for Redis: set secretName and redis.passwordKey" }}
  {{- end }}
  {{- $_ := set $own "replicas" $replicas }}
{{- end }}
{{- if eq .Values.mode "picker" }}
  {{- $picker := dict "port" .Values.picker.port }}
  {{- if .Values.picker.tls }}
    {{- $_ := set $picker "tls" (dict "cert_file" "/etc/argus-tls/tls.crt" "key_file" "/etc/argus-tls/tls.key") }}
  {{- end }}
  {{- $_ := set $own "picker" $picker }}
{{- end }}
{{- $config := mergeOverwrite $own (deepCopy .Values.config) }}
{{- if .Values.modelServers.selector }}
  {{- $pods := merge (dict "kubernetes" (printf "%s-models" $name)) .Values.modelServers.options }}
  {{- $_ := set $config "discovery" (append ($config.discovery | default list) $pods) }}
{{- else if or (eq .Values.mode "picker") (not (or $config.backends $config.discovery)) }}
  {{- fail "set modelServers.selector to the labels of the model servers' pods" }}
{{- end }}
{{- toYaml $config }}
{{- end }}
