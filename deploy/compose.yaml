# docker compose -f deploy/compose.yaml up --build
# Nothing here has a login, so every port is published on 127.0.0.1 only.
name: streamspec

x-streamspec: &streamspec
  build: { context: .., dockerfile: deploy/Dockerfile }
  restart: unless-stopped
  init: true
  cap_drop: [ALL]
  depends_on:
    kafka: { condition: service_healthy }

services:
  kafka:
    image: apache/kafka:4.2.1
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:9092", --list]
      interval: 10s
      timeout: 20s
      retries: 12

  feed:
    <<: *streamspec
    entrypoint: [sh, -c]
    command: ["python /feed.py | streamspec publish - kafka://kafka:9092/calls"]
    volumes: ["./feed.py:/feed.py:ro"]

  # It ends with an error until the feed has made its topic, and is then restarted.
  job:
    <<: *streamspec
    command: >-
      run kafka://kafka:9092/calls --every 10s --window 10s
      --stat schatten:4 --stat logdet:1 --stat density --stat change
      --to kafka://kafka:9092/spectrum --dead-letters kafka://kafka:9092/dead-letters
      --state /var/lib/streamspec/state --metrics-host 0.0.0.0 --metrics-port 9464
    volumes: ["state:/var/lib/streamspec"]
    stop_grace_period: 1m
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/healthz')"]

  dashboard:
    <<: *streamspec
    command: dashboard kafka://kafka:9092/spectrum --host 0.0.0.0 --port 8050
    ports: ["127.0.0.1:8050:8050"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8050/healthz')"]

  prometheus:
    image: prom/prometheus:v2.42.0
    restart: unless-stopped
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:11.6.0
    restart: unless-stopped
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/streamspec.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]

volumes:
  kafka:
  state:
  prometheus:
