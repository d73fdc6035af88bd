# docker compose up                      a server on http://127.0.0.1:8000, and simulated devices that call it
# docker compose --profile replicas up   also PostgreSQL and two replicas behind nginx, on http://127.0.0.1:8080
#
# Ports are published on loopback only. Set MECBO_API_KEY before you publish them further.
name: mecbo

x-server: &server
  build: {context: ., dockerfile: docker/Dockerfile, target: server}
  command: [mecbo, serve]
  restart: unless-stopped
  stop_grace_period: 40s

x-access: &access
  MECBO_API_KEY: ${MECBO_API_KEY:-}
  # A container must listen beyond its own loopback. With a key set, this opens nothing.
  MECBO_ALLOW_OPEN: "true"
  MECBO_ALLOWED_HOST: server nginx

x-devices: &devices
  build: {context: ., dockerfile: docker/Dockerfile, target: simulator}
  environment:
    MECBO_API_KEY: ${MECBO_API_KEY:-}
  depends_on:
    server: {condition: service_healthy}
  init: true
  restart: on-failure

x-replica: &replica
  <<: *server
  profiles: [replicas]
  environment:
    <<: *access
    MECBO_DB: postgresql://mecbo@postgres:5432/mecbo
    PGPASSWORD: ${POSTGRES_PASSWORD:-mecbo}  # apart from the URL, in which @ or % would have to be escaped
  depends_on:
    postgres: {condition: service_healthy}

services:
  server:
    <<: *server
    environment: *access
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["data:/data"]

  phones:
    <<: *devices
    command: [mecbo-sim, run, battery, --url, "http://server:8000", --deployment, battery, --pace, "0.25", --forever]

  fog:
    <<: *devices
    command: [mecbo-sim, run, fog, --url, "http://server:8000", --deployment, fog, --pace, "0.25", --forever]

  postgres:
    image: postgres:17
    profiles: [replicas]
    environment:
      POSTGRES_USER: mecbo
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-mecbo}
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, mecbo]
      interval: 2s
      retries: 30
    volumes: ["postgres:/var/lib/postgresql/data"]
    restart: unless-stopped

  replica-1: *replica
  replica-2: *replica

  nginx:
    image: nginx:stable
    profiles: [replicas]
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["./docker/nginx.conf:/etc/nginx/nginx.conf:ro"]
    depends_on:
      replica-1: {condition: service_healthy}
      replica-2: {condition: service_healthy}
    restart: unless-stopped

volumes:
  data:
  postgres:
