# Two nodes sharing PostgreSQL, watched by Prometheus. Run ./make-secrets once, then: docker compose up --build

x-node: &node
  build:
    context: ..
    dockerfile: docker/Dockerfile
  environment:
    PUSHFAN_STORE_FILE: /run/secrets/store_url
    PUSHFAN_API_TOKENS_FILE: /run/secrets/api_token
    PUSHFAN_IDENTITIES_DEFAULT_KEY_FILE: /run/secrets/vapid_key
    PUSHFAN_IDENTITIES_DEFAULT_SUBJECT: ${VAPID_SUBJECT:?set it to your contact, such as mailto:ops@example.com}
  secrets: [store_url, api_token, vapid_key]
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 45s # longer than drain_timeout
  restart: unless-stopped
  depends_on:
    postgres:
      condition: service_healthy

services:
  node1:
    <<: *node
    ports: ["127.0.0.1:8030:8030"]

  node2:
    <<: *node
    ports: ["127.0.0.1:8031:8030"]

  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: pushfan
      POSTGRES_PASSWORD_FILE: /run/secrets/postgres_password
    secrets: [postgres_password]
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=pushfan]
      interval: 2s
      retries: 30
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    secrets: [api_token]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../config/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus
    ports: ["127.0.0.1:9090:9090"]
    restart: unless-stopped

secrets:
  api_token: {file: secrets/api_token}
  postgres_password: {file: secrets/postgres_password}
  store_url: {file: secrets/store_url}
  vapid_key: {file: secrets/vapid_key}

volumes:
  postgres:
  prometheus:
