# Mutual TLS on both links, with the folder that `thinwire certs` wrote (CERTS, default ./certs).
#
#   docker compose build
#   docker compose -f docker-compose.yml -f deploy/compose.tls.yml up -d
#
# With REQUIRE_MASKED=1 the servers answer only masked runs.

x-secured: &secured
  environment:
    THINWIRE_TLS: /tls
    THINWIRE_INSECURE: "0"
    # Only the servers read these two.
    THINWIRE_PEERS: server1,server2,server3,server4
    THINWIRE_REQUIRE_MASKED: ${REQUIRE_MASKED:-0}
  depends_on:
    keys: {condition: service_completed_successfully}

services:
  # Only their owner can read the keys, and the services run as another user. This hands each
  # service a copy of its own key, and of no other.
  keys:
    image: ${THINWIRE_IMAGE:-thinwire}
    user: "0:0"
    network_mode: none
    entrypoint: [sh, -ec]
    command:
      - |
        for name in $$(ls /out); do
          install --owner 10001 --group 10001 --mode 0400 /certs/$$name/* /out/$$name
        done
    volumes:
      - {type: bind, source: "${CERTS:-./certs}", target: /certs, read_only: true}
      - coordinator-tls:/out/coordinator
      - server1-tls:/out/server-server1
      - server2-tls:/out/server-server2
      - server3-tls:/out/server-server3
      - server4-tls:/out/server-server4

  coordinator:
    <<: *secured
    volumes: ["coordinator-tls:/tls:ro"]

  server1:
    <<: *secured
    volumes: ["server1-tls:/tls:ro"]

  server2:
    <<: *secured
    volumes: ["server2-tls:/tls:ro"]

  server3:
    <<: *secured
    volumes: ["server3-tls:/tls:ro"]

  server4:
    <<: *secured
    volumes: ["server4-tls:/tls:ro"]

volumes:
  coordinator-tls:
  server1-tls:
  server2-tls:
  server3-tls:
  server4-tls:
