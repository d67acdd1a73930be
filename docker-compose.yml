x-server: &server
  build: { context: ., target: serving }
  restart: unless-stopped
  environment:
    LASTLOOK_TOKEN: "${LASTLOOK_TOKEN:?set it to a secret, such as the output of openssl rand -hex 32}"
  volumes: ["tables:/tables:ro"]

x-solved: &solved
  solve: { condition: service_completed_successfully }

x-redis: &redis
  image: redis:7-alpine
  restart: unless-stopped
  healthcheck:
    test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]
    interval: 2s

# Sentinel keeps each node's role in its config file, so that file is written only once.
x-node: &node
  <<: *redis
  profiles: [sentinel]
  user: redis
  entrypoint:
    - sh
    - -c
    - '[ -e node.conf ] || printf "%s\n" "$$@" > node.conf; exec "$$0" node.conf --protected-mode no'

x-replica: &replica
  <<: *node
  command: [redis-server, appendonly yes, appendfsync always, replicaof 172.29.84.11 6379]

x-sentinel: &sentinel
  <<: *node
  command:
    - redis-sentinel
    - sentinel monitor books 172.29.84.11 6379 2
    - sentinel down-after-milliseconds books 2000
    - sentinel failover-timeout books 10000
  healthcheck:
    test: [CMD-SHELL, "redis-cli -p 26379 sentinel ckquorum books | grep -q ^OK"]
    interval: 2s
    start_period: 30s

services:
  solve:
    build: { context: ., target: full }
    entrypoint: [sh, -c]
    command: ["lastlook solve /models/*.toml --out /tables"]
    healthcheck: { disable: true }
    volumes: ["./examples:/models:ro", "tables:/tables"]

  lastlook:
    <<: *server
    command: [serve, /tables, --host, 0.0.0.0, --store, /books/books.db]
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["tables:/tables:ro", "books:/books"]
    depends_on: *solved

  lastlook-redis:
    <<: *server
    profiles: [redis]
    command: [serve, /tables, --host, 0.0.0.0, --workers, "2", --store, "redis://redis:6379"]
    ports: ["127.0.0.1:8001:8000"]
    depends_on:
      <<: *solved
      redis: { condition: service_healthy }

  redis:
    <<: *redis
    profiles: [redis]
    command: [redis-server, --appendonly, "yes", --appendfsync, always]
    volumes: ["redis:/data"]

  lastlook-sentinel:
    <<: *server
    profiles: [sentinel]
    command:
      - serve
      - /tables
      - --host=0.0.0.0
      - --workers=2
      - --store=redis+sentinel://172.29.84.21:26379,172.29.84.22:26379,172.29.84.23:26379/books
    ports: ["127.0.0.1:8002:8000"]
    networks: [failover]
    depends_on:
      <<: *solved
      redis-1: { condition: service_healthy }
      redis-2: { condition: service_healthy }
      redis-3: { condition: service_healthy }
      sentinel-1: { condition: service_healthy }
      sentinel-2: { condition: service_healthy }
      sentinel-3: { condition: service_healthy }

  redis-1:
    <<: *node
    command: [redis-server, appendonly yes, appendfsync always]
    volumes: ["redis-1:/data"]
    networks: { failover: { ipv4_address: 172.29.84.11 } }
  redis-2:
    <<: *replica
    volumes: ["redis-2:/data"]
    networks: { failover: { ipv4_address: 172.29.84.12 } }
  redis-3:
    <<: *replica
    volumes: ["redis-3:/data"]
    networks: { failover: { ipv4_address: 172.29.84.13 } }

  sentinel-1:
    <<: *sentinel
    volumes: ["sentinel-1:/data"]
    networks: { failover: { ipv4_address: 172.29.84.21 } }
  sentinel-2:
    <<: *sentinel
    volumes: ["sentinel-2:/data"]
    networks: { failover: { ipv4_address: 172.29.84.22 } }
  sentinel-3:
    <<: *sentinel
    volumes: ["sentinel-3:/data"]
    networks: { failover: { ipv4_address: 172.29.84.23 } }

networks:
  # Fixed addresses, since a stopped container's name does not resolve, and that stalls Sentinel.
  failover:
    ipam:
      config: [{ subnet: 172.29.84.0/24, ip_range: 172.29.84.128/25 }]

volumes:
  tables:
  books:
  redis:
  redis-1:
  redis-2:
  redis-3:
  sentinel-1:
  sentinel-2:
  sentinel-3:
