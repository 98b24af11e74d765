{{- $name := include "talkburst.name" . }}
{{- range $kind, $own := .Values.services }}
{{- $port := include "talkburst.port" $kind | int }}
{{- $isStateful := has $kind (list "participating" "controlling") }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}-{{ $kind }}
  labels:
    {{- include "talkburst.selector" $ | nindent 4 }}
    app.kubernetes.io/component: {{ $kind }}
spec:
  {{- if eq $kind "recorder" }}
  replicas: 1
  strategy: {type: Recreate}
  {{- else }}
  {{- if not $own.autoscaling.enabled }}
  replicas: {{ $own.replicas }}
  {{- else }}
  {{- /* Left out, it would fall to 1 when autoscaling is turned on, and calls would move for nothing. */}}
  {{- with lookup "apps/v1" "Deployment" $.Release.Namespace (printf "%s-%s" $name $kind) }}
  replicas: {{ .spec.replicas }}
  {{- end }}
  {{- end }}
  # A node's ports are free only once the old pod has gone.
  strategy: {type: RollingUpdate, rollingUpdate: {maxSurge: 0, maxUnavailable: 1}}
  minReadySeconds: 5
  {{- end }}
  selector:
    matchLabels:
      {{- include "talkburst.selector" $ | nindent 6 }}
      app.kubernetes.io/component: {{ $kind }}
  template:
    metadata:
      labels:
        {{- include "talkburst.selector" $ | nindent 8 }}
        app.kubernetes.io/component: {{ $kind }}
      annotations:
        checksum/secrets: {{ include (print $.Template.BasePath "/secrets.yaml") $ | sha256sum | quote }}
        prometheus.io/scrape: "true"
        prometheus.io/port: {{ add1 $port | quote }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {fsGroup: 10001}
      {{- if eq $kind "relay" }}
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      {{- end }}
      imagePullSecrets: {{ $.Values.image.pullSecrets | toJson }}
      nodeSelector: {{ $own.nodeSelector | default dict | toJson }}
      tolerations: {{ $own.tolerations | default list | toJson }}
      containers:
        - name: {{ $kind }}
          image: {{ include "talkburst.image" $ | quote }}
          imagePullPolicy: {{ $.Values.image.pullPolicy }}
          command: [talkburst-{{ $kind }}]
          args:
            - --credentials=/credentials
            - --log-json
            - --http=$(POD_IP):{{ add1 $port }}
            {{- if eq $kind "participating" }}
            - --api=0.0.0.0:{{ $port }}
            - --peer-address=$(POD_IP):{{ $port }}
            - --controlling={{ $name }}-controlling:7410
            - --recorder={{ $name }}-recorder:7430
            - --tcp-relay=$(POD_IP):{{ $own.tcpPort }}
            - --advertise-tcp-relay=$(NODE_IP):{{ $own.tcpPort }}
            {{- else if eq $kind "console" }}
            - --console=$(POD_IP):{{ $port }}
            - --console-ip=$(NODE_IP)
            - --api={{ $name }}:{{ $.Values.api.port }}
            {{- else }}
            - --listen=$(POD_IP):{{ $port }}
            {{- end }}
            {{- if eq $kind "controlling" }}
            - --emcs={{ $name }}-emcs:7440
            - --tcp=$(POD_IP):{{ $own.tcpPort }}
            - --advertise-tcp=$(NODE_IP):{{ $own.tcpPort }}
            {{- else if eq $kind "relay" }}
            - --media-ip=$(NODE_IP)
            - --media-ports={{ $own.mediaPorts }}
            {{- else if eq $kind "recorder" }}
            - --api={{ $name }}:{{ $.Values.api.port }}
            - --recordings=/data
            {{- end }}
            {{- if $isStateful }}
            - --relay={{ $name }}-relay:7420
            {{- if $.Values.redis.caSecret }}
            - --redis-ca=/redis/ca.pem
            {{- end }}
            {{- end }}
            {{- with $own.allow }}
            - {{ printf "--emcs-allow=%s" . | quote }}
            {{- end }}
            {{- with $.Values.otlp }}
            - {{ printf "--otlp=%s" . | quote }}
            {{- end }}
            {{- range $own.args }}
            - {{ quote . }}
            {{- end }}
          env:
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            - {name: NODE_IP, valueFrom: {fieldRef: {fieldPath: status.hostIP}}}
            {{- if $isStateful }}
            - name: TALKBURST_REDIS
              valueFrom:
                secretKeyRef: {name: {{ $.Values.redis.existingSecret | default (printf "%s-redis" $name) | quote }}, key: url}
            {{- end }}
          ports:
            {{- if eq $kind "console" }}
            - {name: https, containerPort: {{ $port }}, hostPort: {{ $port }}}
            - {name: voice, containerPort: {{ $port }}, hostPort: {{ $port }}, protocol: UDP}
            {{- else }}
            - {name: grpc, containerPort: {{ $port }}}
            {{- end }}
            - {name: http, containerPort: {{ add1 $port }}}
            {{- with $own.tcpPort }}
            - {name: msrp-rtsp, containerPort: {{ . }}, hostPort: {{ . }}}
            {{- end }}
          # Only the start waits for /readyz. While Redis is away no instance is ready, and the API must stay in reach.
          startupProbe: {httpGet: {path: /readyz, port: http}, periodSeconds: 1, failureThreshold: 300}
          readinessProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 2}
          livenessProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 5, timeoutSeconds: 3}
          resources: {{ toJson $own.resources }}
          securityContext:
            {{- include "talkburst.confinement" $ | nindent 12 }}
          volumeMounts:
            - {name: credentials, mountPath: /credentials, readOnly: true}
            - {name: temporary, mountPath: /tmp}
            {{- if eq $kind "recorder" }}
            - {name: recordings, mountPath: /data}
            {{- else if and $isStateful $.Values.redis.caSecret }}
            - {name: redis-ca, mountPath: /redis, readOnly: true}
            {{- end }}
      volumes:
        - name: credentials
          secret:
            secretName: {{ include "talkburst.credentials" $ }}
            defaultMode: 288
            items:
              - {key: ca.pem, path: ca.pem}
              - {key: service.pem, path: service.pem}
              - {key: service-key.pem, path: service-key.pem}
              {{- if has $kind (list "participating" "recorder") }}
              - {key: token.key, path: token.key}
              {{- end }}
        - {name: temporary, emptyDir: {sizeLimit: 5Gi}}
        {{- if eq $kind "recorder" }}
        - {name: recordings, persistentVolumeClaim: {claimName: {{ $name }}-recordings}}
        {{- else if and $isStateful $.Values.redis.caSecret }}
        - {name: redis-ca, secret: {secretName: {{ quote $.Values.redis.caSecret }}}}
        {{- end }}
{{- end }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ $name }}-recordings
  annotations: {helm.sh/resource-policy: keep}
spec:
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: {{ .Values.services.recorder.storage }}}}
  {{- with .Values.services.recorder.storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
