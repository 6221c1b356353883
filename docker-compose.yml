# Two API servers, PostgreSQL, a Ray head and workers. docs/deploying.md explains the choices.
#
#   export TAILBOUND_TOKEN=$(openssl rand -hex 32) RAY_AUTH_TOKEN=$(openssl rand -hex 32)
#   export POSTGRES_PASSWORD=$(openssl rand -hex 32)
#   docker compose up --build --detach --scale worker=4
name: tailbound

x-node: &node
  image: tailbound
  pull_policy: never
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  shm_size: ${SHM_SIZE:-11gb} # a ceiling for the object store, which holds the tables in use

x-ray: &ray
  RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?Set RAY_AUTH_TOKEN to a long secret}
  OBJECT_STORE_BYTES: ${OBJECT_STORE_BYTES:-} # by default 30% of the memory, within shm_size

x-check: &check
  interval: 10s
  timeout: 10s
  retries: 3
  start_period: 60s

services:
  postgres:
    image: postgres:16
    restart: unless-stopped
    security_opt: ["no-new-privileges:true"]
    shm_size: 256mb
    environment:
      POSTGRES_USER: tailbound
      POSTGRES_PASSWORD: &password ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD to a long secret}
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      <<: *check
      test: [CMD, pg_isready, --host=127.0.0.1, --username=tailbound]

  head:
    <<: *node
    build: {context: ., dockerfile: deploy/Dockerfile}
    shm_size: 256mb
    environment:
      <<: *ray
      # The address is given below, so Ray need not look for the route to a public host.
      RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER: "0"
    command:
      - sh
      - -c
      - >-
        exec ray start --block --head --port=6379 --node-ip-address=$$(hostname -i)
        --num-cpus=0 --num-gpus=0 --resources='{"TPU": 0}' --include-dashboard=false
        --object-store-memory=100000000
    healthcheck:
      <<: *check
      test: [CMD, python, -c, "import socket; socket.create_connection(('head', 6379), 5)"]

  worker:
    <<: *node
    depends_on:
      head: {condition: service_healthy}
    deploy:
      replicas: 2
    environment: *ray
    command:
      - sh
      - -c
      - >-
        exec ray start --block --address=head:6379 --node-manager-port=6380
        --num-cpus=${WORKER_CPUS:-1} --num-gpus=0 --resources='{"TPU": 0}'
        $${OBJECT_STORE_BYTES:+--object-store-memory=$$OBJECT_STORE_BYTES}
    healthcheck:
      <<: *check
      test: [CMD, python, -c, "import socket as s; s.create_connection((s.gethostname(), 6380), 5)"]

  api: &api
    <<: *node
    depends_on:
      postgres: {condition: service_healthy}
      head: {condition: service_healthy}
    environment:
      <<: *ray
      TAILBOUND_TOKEN: ${TAILBOUND_TOKEN:?Set TAILBOUND_TOKEN to a long secret}
      TAILBOUND_DATABASE_URL: postgresql://tailbound@postgres/tailbound
      PGPASSWORD: *password
      TAILBOUND_RETENTION_DAYS: ${TAILBOUND_RETENTION_DAYS:-}
    # A Ray driver needs a node on its own host. This one has no CPU, so it gets no actor.
    command:
      - sh
      - -c
      - >-
        ray start --address=head:6379 --num-cpus=0 --num-gpus=0 --resources='{"TPU": 0}'
        $${OBJECT_STORE_BYTES:+--object-store-memory=$$OBJECT_STORE_BYTES}
        && exec tailbound serve --host 0.0.0.0 --ray-address head:6379
    ports: ["${PUBLISH:-127.0.0.1:8000}:8000"]
    volumes: ["data:/data"]
    stop_grace_period: 30s
    healthcheck:
      <<: *check
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/readyz')"]

  api-2:
    <<: *api
    ports: ["${PUBLISH_2:-127.0.0.1:8001}:8000"]

volumes:
  data:
  database:
