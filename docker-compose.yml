x-server: &server
  build: .
  restart: unless-stopped
  environment:
    LASTLOOK_TOKEN: "${LASTLOOK_TOKEN:?set it to a secret, such as the output of openssl rand -hex 32}"

services:
  solve:
    build: .
    command: [solve, /models/EURUSD.toml, /models/USDJPY.toml, --out, /tables]
    healthcheck:
      disable: true
    volumes:
      - ./examples:/models:ro
      - tables:/tables

  lastlook:
    <<: *server
    command: [serve, /tables, --host, 0.0.0.0, --store, /books/books.db]
    ports:
      - "127.0.0.1:8000:8000"
    volumes:
      - tables:/tables:ro
      - books:/books
    depends_on:
      solve:
        condition: service_completed_successfully

  lastlook-redis:
    <<: *server
    profiles: [redis]
    command: [serve, /tables, --host, 0.0.0.0, --workers, "2", --store, "redis://redis:6379"]
    ports:
      - "127.0.0.1:8001:8000"
    volumes:
      - tables:/tables:ro
    depends_on:
      solve:
        condition: service_completed_successfully
      redis:
        condition: service_healthy

  redis:
    image: redis:7-alpine
    profiles: [redis]
    restart: unless-stopped
    command: [redis-server, --appendonly, "yes", --appendfsync, always]
    healthcheck:
      test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]
      interval: 2s
    volumes:
      - redis:/data

volumes:
  tables:
  books:
  redis:
