# docs/deployment.md explains the set-up.

image:
  # Required: where you have pushed the image that the Dockerfile builds.
  repository: ""
  # The default is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# Either name a Secret that has the keys ca.pem, service.pem, service-key.pem and token.key, or give the four files
# of `talkburst credentials init` with --set-file.
credentials:
  existingSecret: ""
  ca: ""
  certificate: ""
  key: ""
  tokenKey: ""

# Either name a Secret that has the key `url`, or give the URL. The chart runs no Redis.
redis:
  existingSecret: ""
  url: ""
  # For rediss with an authority of your own: a Secret that has the key ca.pem.
  caSecret: ""

# An OpenTelemetry collector, such as http://collector:4317.
otlp: ""

api:
  type: LoadBalancer
  port: 7400
  annotations: {}

# A load test: two Jobs, which start with each `helm upgrade` that gives a scenario, as with --set-file.
load:
  scenario: ""
  workers: 2
  # A Secret whose key `token` is an administrator's.
  tokenSecret: ""
  resources: {requests: {cpu: "1", memory: 512Mi}, limits: {memory: 4Gi}}

networkPolicy:
  enabled: true
  # The namespace that may read /metrics.
  monitoringNamespace: monitoring

# Each service also takes `args`, `nodeSelector` and `tolerations`.
services:
  participating:
    replicas: 2
    # On the node's address, for MSRP and RTSP. So a node runs one instance at most.
    tcpPort: 2857
    # A device's connection takes 34 kB, and --max-connections allows 100,000, and a quarter more before their first call.
    resources: {requests: {cpu: 250m, memory: 128Mi}, limits: {memory: 5Gi}}
    autoscaling: {enabled: false, maxReplicas: 8, cpuPercent: 60}
  controlling:
    replicas: 2
    tcpPort: 2855
    resources: {requests: {cpu: 250m, memory: 128Mi}, limits: {memory: 1Gi}}
    autoscaling: {enabled: false, maxReplicas: 8, cpuPercent: 60}
  # On the host network, one on a node. Answers name the node's address.
  relay:
    replicas: 2
    mediaPorts: 20000-20063
    resources: {requests: {cpu: "1", memory: 128Mi}, limits: {memory: 1Gi}}
    autoscaling: {enabled: false, maxReplicas: 8, cpuPercent: 50}
  emcs:
    replicas: 1
    # The cameras and content servers that may be contacted, with commas between.
    allow: ""
    resources: {requests: {cpu: 100m, memory: 64Mi}, limits: {memory: 1Gi}}
    autoscaling: {enabled: false, maxReplicas: 4, cpuPercent: 60}
  # Browsers reach it at any of its nodes' addresses, over TCP and UDP. So a node runs one instance at most.
  console:
    replicas: 1
    resources: {requests: {cpu: 100m, memory: 64Mi}, limits: {memory: 1Gi}}
    autoscaling: {enabled: false, maxReplicas: 4, cpuPercent: 60}
  # There is always one, since it serves the files on its own volume.
  recorder:
    storage: 12Gi
    storageClass: ""
    resources: {requests: {cpu: 100m, memory: 64Mi}, limits: {memory: 512Mi}}
