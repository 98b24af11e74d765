{{- $name := include "talkburst.name" . }}
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  annotations: {{ toJson .Values.api.annotations }}
spec:
  type: {{ .Values.api.type }}
  ports: [{name: grpc, port: {{ .Values.api.port }}, targetPort: grpc}]
  selector:
    {{- include "talkburst.selector" . | nindent 4 }}
    app.kubernetes.io/component: participating
{{- range $kind := list "controlling" "relay" "emcs" "recorder" }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-{{ $kind }}
spec:
  {{- if has $kind (list "controlling" "relay") }}
  # Each instance is followed by itself, also while it starts and while it hands over.
  clusterIP: None
  publishNotReadyAddresses: true
  {{- end }}
  ports: [{name: grpc, port: {{ include "talkburst.port" $kind }}, targetPort: grpc}]
  selector:
    {{- include "talkburst.selector" $ | nindent 4 }}
    app.kubernetes.io/component: {{ $kind }}
{{- end }}
