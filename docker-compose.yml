# A coordinator and four servers, each with one shop of the synthetic demo data.
# docs/sites/containers.md shows how to use it, with your own files and with TLS.

x-service: &service
  image: ${THINWIRE_IMAGE:-thinwire}
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-server: &server
  <<: *service
  command: [serve]
  networks: [sites]
  depends_on: [coordinator]  # only because it builds the image that all share

x-environment: &environment
  # Plaintext is for one machine; deploy/compose.tls.yml replaces it.
  THINWIRE_INSECURE: "1"
  # The containers share this machine's cores, and idle BLAS threads spin.
  OPENBLAS_NUM_THREADS: ${THINWIRE_THREADS:-1}

x-health: &health
  interval: 10s
  timeout: 30s
  start_period: 5m

services:
  coordinator:
    <<: *service
    build: .
    command: [coordinator, --listen, "0.0.0.0:7100", --state, /state]
    environment:
      <<: *environment
      THINWIRE_SERVER: server1:7101 server2:7101 server3:7101 server4:7101
      THINWIRE_PATIENCE: ${THINWIRE_PATIENCE:-60}
    healthcheck:
      <<: *health
      test: [CMD, thinwire, health, "coordinator:7100"]
    networks: [default, sites]
    ports: ["127.0.0.1:${THINWIRE_PORT:-7100}:7100"]
    volumes: ["state:/state"]

  server1:
    <<: *server
    environment:
      <<: *environment
      THINWIRE_LISTEN: 0.0.0.0:7101
      THINWIRE_DATA: shops=/demo/shop1.npz
    healthcheck:
      <<: *health
      test: [CMD, thinwire, health, "server1:7101"]

  server2:
    <<: *server
    environment:
      <<: *environment
      THINWIRE_LISTEN: 0.0.0.0:7101
      THINWIRE_DATA: shops=/demo/shop2.npz
    healthcheck:
      <<: *health
      test: [CMD, thinwire, health, "server2:7101"]

  server3:
    <<: *server
    environment:
      <<: *environment
      THINWIRE_LISTEN: 0.0.0.0:7101
      THINWIRE_DATA: shops=/demo/shop3.npz
    healthcheck:
      <<: *health
      test: [CMD, thinwire, health, "server3:7101"]

  server4:
    <<: *server
    environment:
      <<: *environment
      THINWIRE_LISTEN: 0.0.0.0:7101
      THINWIRE_DATA: shops=/demo/shop4.npz
    healthcheck:
      <<: *health
      test: [CMD, thinwire, health, "server4:7101"]

networks:
  sites:
    internal: true  # no route out of the machine for those who hold the data

volumes:
  state:
