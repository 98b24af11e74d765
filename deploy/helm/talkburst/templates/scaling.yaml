{{- $name := include "talkburst.name" . }}
{{- range $kind, $own := omit .Values.services "recorder" }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}-{{ $kind }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "talkburst.selector" $ | nindent 6 }}
      app.kubernetes.io/component: {{ $kind }}
{{- if $own.autoscaling.enabled }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: {{ $name }}-{{ $kind }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: {{ $name }}-{{ $kind }}}
  minReplicas: {{ $own.replicas }}
  maxReplicas: {{ $own.autoscaling.maxReplicas }}
  metrics:
    - type: Resource
      resource: {name: cpu, target: {type: Utilization, averageUtilization: {{ $own.autoscaling.cpuPercent }}}}
  behavior:
    # Each instance that goes moves its calls.
    scaleDown: {stabilizationWindowSeconds: 900, policies: [{type: Pods, value: 1, periodSeconds: 300}]}
{{- end }}
{{- end }}
