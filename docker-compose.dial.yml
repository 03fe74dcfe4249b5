# As docker-compose.yml, but the servers dial the coordinator and listen on no port. Each is on a
# network of its own, from which it reaches only the coordinator. The same overlays apply.
#
#   docker compose -f docker-compose.dial.yml up -d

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
  depends_on: [coordinator]  # only because it builds the image that all share

x-environment: &environment
  # Plaintext is for one machine; deploy/compose.tls.yml replaces it.
  THINWIRE_INSECURE: "1"
  # The containers share this machine's cores, and idle BLAS threads spin.
  OPENBLAS_NUM_THREADS: ${THINWIRE_THREADS:-1}

services:
  coordinator:
    <<: *service
    build: .
    command: [coordinator, --listen, "0.0.0.0:7100", --state, /state]
    environment:
      <<: *environment
      THINWIRE_SITE: server1 server2 server3 server4
      THINWIRE_PATIENCE: ${THINWIRE_PATIENCE:-60}
    healthcheck:
      test: [CMD, thinwire, health, "coordinator:7100"]
      interval: 10s
      timeout: 30s
      start_period: 5m
    networks: [default, site1, site2, site3, site4]
    ports: ["127.0.0.1:${THINWIRE_PORT:-7100}:7100"]
    volumes: ["state:/state"]

  server1:
    <<: *server
    environment:
      <<: *environment
      THINWIRE_DIAL: coordinator:7100
      THINWIRE_NAME: server1
      THINWIRE_DATA: shops=/demo/shop1.npz
    networks: [site1]

  server2:
    <<: *server
    environment:
      <<: *environment
      THINWIRE_DIAL: coordinator:7100
      THINWIRE_NAME: server2
      THINWIRE_DATA: shops=/demo/shop2.npz
    networks: [site2]

  server3:
    <<: *server
    environment:
      <<: *environment
      THINWIRE_DIAL: coordinator:7100
      THINWIRE_NAME: server3
      THINWIRE_DATA: shops=/demo/shop3.npz
    networks: [site3]

  server4:
    <<: *server
    environment:
      <<: *environment
      THINWIRE_DIAL: coordinator:7100
      THINWIRE_NAME: server4
      THINWIRE_DATA: shops=/demo/shop4.npz
    networks: [site4]

networks:
  site1: {internal: true}
  site2: {internal: true}
  site3: {internal: true}
  site4: {internal: true}

volumes:
  state:
