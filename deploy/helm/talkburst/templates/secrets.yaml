{{- if not .Values.credentials.existingSecret }}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "talkburst.credentials" . }}
data:
  {{- range $file, $value := dict "ca.pem" "ca" "service.pem" "certificate" "service-key.pem" "key" "token.key" "tokenKey" }}
  {{ $file }}: {{ get $.Values.credentials $value | required (printf "give credentials.%s, or credentials.existingSecret" $value) | b64enc | quote }}
  {{- end }}
{{- end }}
{{- if not .Values.redis.existingSecret }}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "talkburst.name" . }}-redis
data:
  url: {{ .Values.redis.url | required "give redis.url, or redis.existingSecret" | b64enc | quote }}
{{- end }}
