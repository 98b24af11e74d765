{{- if .Values.networkPolicy.enabled }}
{{- /* No policy applies to the relays, which are on the host network. */}}
{{- range $kind, $own := omit .Values.services "relay" }}
{{- $port := include "talkburst.port" $kind | int }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "talkburst.name" $ }}-{{ $kind }}
spec:
  podSelector:
    matchLabels:
      {{- include "talkburst.selector" $ | nindent 6 }}
      app.kubernetes.io/component: {{ $kind }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: {{ $port }}}]
      {{- if not (has $kind (list "participating" "console")) }}
      from:
        - podSelector:
            matchLabels:
              {{- include "talkburst.selector" $ | nindent 14 }}
              app.kubernetes.io/component: {{ eq $kind "emcs" | ternary "controlling" "participating" }}
      {{- end }}
    - ports: [{port: {{ add1 $port }}}]
      from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: {{ quote $.Values.networkPolicy.monitoringNamespace }}}
    {{- if $own.tcpPort }}
    - ports: [{port: {{ $own.tcpPort }}}]
    {{- else }}
    # Media, from the relays, cameras and browsers.
    - ports: [{protocol: UDP, port: 1024, endPort: 65535}]
    {{- end }}
{{- end }}
{{- end }}
