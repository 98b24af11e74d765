{{- if .Values.load.scenario }}
{{- $name := printf "%s-load" (include "talkburst.name" .) }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
data:
  scenario.toml: {{ quote .Values.load.scenario }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
spec:
  ports: [{name: grpc, port: 7450}]
  selector:
    {{- include "talkburst.selector" . | nindent 4 }}
    app.kubernetes.io/component: load-run
{{- range $role, $count := dict "run" 1 "worker" .Values.load.workers }}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $name }}-{{ $role }}-{{ $.Release.Revision }}
spec:
  completions: {{ $count }}
  parallelism: {{ $count }}
  backoffLimit: 0
  template:
    metadata:
      labels:
        {{- include "talkburst.selector" $ | nindent 8 }}
        app.kubernetes.io/component: load-{{ $role }}
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {fsGroup: 10001}
      imagePullSecrets: {{ $.Values.image.pullSecrets | toJson }}
      containers:
        - name: {{ $role }}
          image: {{ include "talkburst.image" $ | quote }}
          imagePullPolicy: {{ $.Values.image.pullPolicy }}
          command: [talkburst]
          args:
            - load
            - {{ $role }}
            - --credentials=/credentials
            {{- if eq $role "run" }}
            - /load/scenario.toml
            - --workers={{ $.Values.load.workers }}
            - --listen=0.0.0.0:7450
            - --json
            {{- else }}
            - --coordinator={{ $name }}:7450
            - --api={{ include "talkburst.name" $ }}:{{ $.Values.api.port }}
            - --ca=/credentials/ca.pem
          env:
            - name: TALKBURST_TOKEN
              valueFrom:
                secretKeyRef: {name: {{ required "give load.tokenSecret" $.Values.load.tokenSecret | quote }}, key: token}
          resources: {{ toJson $.Values.load.resources }}
            {{- end }}
          securityContext:
            {{- include "talkburst.confinement" $ | nindent 12 }}
          volumeMounts:
            - {name: credentials, mountPath: /credentials, readOnly: true}
            - {name: scenario, mountPath: /load, readOnly: true}
      volumes:
        - {name: scenario, configMap: {name: {{ $name }}}}
        - name: credentials
          secret:
            secretName: {{ include "talkburst.credentials" $ }}
            defaultMode: 288
            items: [{key: ca.pem, path: ca.pem}, {key: service.pem, path: service.pem}, {key: service-key.pem, path: service-key.pem}]
{{- end }}
{{- end }}
