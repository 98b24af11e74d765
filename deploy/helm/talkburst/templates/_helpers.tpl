{{- define "talkburst.name" -}}
{{ .Release.Name | trunc 45 | trimSuffix "-" }}
{{- end }}

{{- define "talkburst.selector" -}}
app.kubernetes.io/name: talkburst
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "talkburst.image" -}}
{{ required "image.repository is required" .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "talkburst.credentials" -}}
{{ .Values.credentials.existingSecret | default (printf "%s-credentials" (include "talkburst.name" .)) }}
{{- end }}

{{/* Each service's gRPC port. Its probes and metrics are on the next. */}}
{{- define "talkburst.port" -}}
{{ get (dict "participating" 7400 "controlling" 7410 "relay" 7420 "recorder" 7430 "emcs" 7440 "console" 7480) . }}
{{- end }}

{{- define "talkburst.confinement" -}}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
runAsNonRoot: true
runAsUser: 10001
runAsGroup: 10001
capabilities: {drop: [ALL]}
seccompProfile: {type: RuntimeDefault}
{{- end }}
