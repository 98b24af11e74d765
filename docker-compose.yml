# A cluster on one machine: `docker compose up`. docs/deployment.md says how to use it.
#
# TALKBURST_HOST is the address at which clients reach this machine. Without it, only this machine can.
# The containers' addresses are fixed, since a relay that restarts must come back where its clients send.

x-image: &image
  image: ${TALKBURST_IMAGE:-talkburst:local}
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-service: &service
  <<: *image
  restart: unless-stopped
  environment: &environment
    TALKBURST_CREDENTIALS: /credentials
    TALKBURST_HTTP: 0.0.0.0:7401
    TALKBURST_LOG_JSON: "true"
    TALKBURST_EMCS_ALLOW:
    TALKBURST_OTLP:
  volumes: ["credentials:/credentials:ro"]
  depends_on:
    credentials: {condition: service_completed_successfully}
  healthcheck: {test: [CMD, talkburst, node, probe, "127.0.0.1:7401"], interval: 5s, start_period: 30s}

x-stateful: &stateful
  <<: *service
  environment:
    <<: *environment
    TALKBURST_CONFIG: /redis/talkburst.toml
    TALKBURST_RELAY: 172.30.77.21:7420,172.30.77.22:7420
  volumes: ["credentials:/credentials:ro", "redis-password:/redis:ro"]
  depends_on:
    credentials: {condition: service_completed_successfully}
    redis: {condition: service_healthy}

services:
  # Makes the keys once, and certifies TALKBURST_HOST at each start.
  credentials:
    <<: *image
    build:
      context: .
      args: [RUST_IMAGE, BASE_IMAGE]
    network_mode: none
    volumes: ["credentials:/credentials", "redis-password:/redis"]
    command:
      - sh
      - -ec
      - |
        test -f /credentials/ca.pem || talkburst credentials init /credentials
        talkburst credentials renew /credentials --host 172.30.77.11,172.30.77.12,${TALKBURST_HOST:-localhost}
        test -f /redis/password || od -An -N24 -tx1 /dev/urandom | tr -d ' \n' > /redis/password
        echo "requirepass $$(cat /redis/password)" > /redis/redis.conf
        echo "redis = 'redis://:$$(cat /redis/password)@172.30.77.10:6379'" > /redis/talkburst.toml

  redis:
    <<: *image
    image: ${REDIS_IMAGE:-redis:7-bookworm}
    restart: unless-stopped
    user: redis
    command: redis-server /redis/redis.conf --appendonly yes --dir /data
    volumes: ["redis:/data", "redis-password:/redis:ro"]
    depends_on:
      credentials: {condition: service_completed_successfully}
    healthcheck:
      test: 'test "$$(REDISCLI_AUTH=$$(cat /redis/password) redis-cli ping)" = PONG'
      interval: 2s
      start_period: 30s
    networks: {default: {ipv4_address: 172.30.77.10}}

  participating-1:
    <<: *stateful
    command: >-
      talkburst-participating --api 172.30.77.11:7400 --recorder 172.30.77.42:7430
      --controlling 172.30.77.31:7410,172.30.77.32:7410
      --tcp-relay 172.30.77.11:2857 --advertise-tcp-relay ${TALKBURST_HOST:-172.30.77.11}:2857
    ports: ["${TALKBURST_HOST:-127.0.0.1}:7400:7400", "${TALKBURST_HOST:-127.0.0.1}:2857:2857"]
    networks: {default: {ipv4_address: 172.30.77.11}}

  participating-2:
    <<: *stateful
    command: >-
      talkburst-participating --api 172.30.77.12:7400 --recorder 172.30.77.42:7430
      --controlling 172.30.77.31:7410,172.30.77.32:7410
      --tcp-relay 172.30.77.12:2858 --advertise-tcp-relay ${TALKBURST_HOST:-172.30.77.12}:2858
    ports: ["${TALKBURST_HOST:-127.0.0.1}:7402:7400", "${TALKBURST_HOST:-127.0.0.1}:2858:2858"]
    networks: {default: {ipv4_address: 172.30.77.12}}

  controlling-1:
    <<: *stateful
    command: >-
      talkburst-controlling --listen 172.30.77.31:7410 --emcs 172.30.77.41:7440 --spool /data
      --tcp 172.30.77.31:2855 --advertise-tcp ${TALKBURST_HOST:-172.30.77.31}:2855
    ports: ["${TALKBURST_HOST:-127.0.0.1}:2855:2855"]
    networks: {default: {ipv4_address: 172.30.77.31}}

  controlling-2:
    <<: *stateful
    command: >-
      talkburst-controlling --listen 172.30.77.32:7410 --emcs 172.30.77.41:7440 --spool /data
      --tcp 172.30.77.32:2856 --advertise-tcp ${TALKBURST_HOST:-172.30.77.32}:2856
    ports: ["${TALKBURST_HOST:-127.0.0.1}:2856:2856"]
    networks: {default: {ipv4_address: 172.30.77.32}}

  relay-1:
    <<: *service
    command: >-
      talkburst-relay --listen 0.0.0.0:7420 --media-ports 20000-20031
      --media-ip 172.30.77.21 --advertise-ip ${TALKBURST_HOST:-172.30.77.21}
    ports: ["${TALKBURST_HOST:-127.0.0.1}:20000-20031:20000-20031/udp"]
    networks: {default: {ipv4_address: 172.30.77.21}}

  relay-2:
    <<: *service
    command: >-
      talkburst-relay --listen 0.0.0.0:7420 --media-ports 20032-20063
      --media-ip 172.30.77.22 --advertise-ip ${TALKBURST_HOST:-172.30.77.22}
    ports: ["${TALKBURST_HOST:-127.0.0.1}:20032-20063:20032-20063/udp"]
    networks: {default: {ipv4_address: 172.30.77.22}}

  emcs:
    <<: *service
    command: talkburst-emcs --listen 172.30.77.41:7440
    networks: {default: {ipv4_address: 172.30.77.41}}

  recorder:
    <<: *service
    command: >-
      talkburst-recorder --listen 172.30.77.42:7430 --api 172.30.77.11:7400,172.30.77.12:7400 --recordings /data
    volumes: ["credentials:/credentials:ro", "recordings:/data"]
    networks: {default: {ipv4_address: 172.30.77.42}}

  console:
    <<: *service
    command: >-
      talkburst-console --console 172.30.77.43:7480 --console-ip ${TALKBURST_HOST:-172.30.77.43}
      --api 172.30.77.11:7400,172.30.77.12:7400
    ports: ["${TALKBURST_HOST:-127.0.0.1}:7480:7480", "${TALKBURST_HOST:-127.0.0.1}:7480:7480/udp"]
    networks: {default: {ipv4_address: 172.30.77.43}}

  # The command line as the administrator: `docker compose run --rm cli node list`.
  cli:
    <<: *image
    profiles: [cli]
    entrypoint: [talkburst]
    environment: &administrator
      TALKBURST_API: 172.30.77.11:7400,172.30.77.12:7400
      TALKBURST_CA: /credentials/ca.pem
      TALKBURST_TOKEN_FILE: /credentials/administrator.token
    volumes: ["credentials:/credentials:ro"]

  # A load test with two workers: `docker compose --profile load up load-coordinator load-worker`.
  load-coordinator:
    <<: *image
    profiles: [load]
    command: >-
      talkburst load run /scenario.toml --workers ${TALKBURST_LOAD_WORKERS:-2} --listen 172.30.77.50:7450
      --credentials /credentials --html /data/report.html
    volumes: ["credentials:/credentials:ro", "${TALKBURST_SCENARIO:-./deploy/load.toml}:/scenario.toml:ro", "reports:/data"]
    networks: {default: {ipv4_address: 172.30.77.50}}

  load-worker:
    <<: *image
    profiles: [load]
    deploy: {replicas: "${TALKBURST_LOAD_WORKERS:-2}"}
    command: talkburst load worker --coordinator 172.30.77.50:7450 --credentials /credentials
    environment: *administrator
    volumes: ["credentials:/credentials:ro"]

networks:
  default:
    ipam:
      config: [{subnet: 172.30.77.0/24, ip_range: 172.30.77.128/25, gateway: 172.30.77.1}]

volumes:
  credentials:
  recordings:
  redis:
  redis-password:
  reports:
