# Your own files in place of the demo, as the dataset `data`. SITE1 to SITE4 are absolute paths.
#
#   docker compose -f docker-compose.yml -f deploy/compose.files.yml up -d
#
# Each server sees its own file alone, under its own name, since the ending tells the format.

services:
  server1:
    command: [serve, --data, "data=/data${SITE1}"]
    volumes:
      - {type: bind, source: "${SITE1:?name a file}", target: "/data${SITE1}", read_only: true}

  server2:
    command: [serve, --data, "data=/data${SITE2}"]
    volumes:
      - {type: bind, source: "${SITE2:?name a file}", target: "/data${SITE2}", read_only: true}

  server3:
    command: [serve, --data, "data=/data${SITE3}"]
    volumes:
      - {type: bind, source: "${SITE3:?name a file}", target: "/data${SITE3}", read_only: true}

  server4:
    command: [serve, --data, "data=/data${SITE4}"]
    volumes:
      - {type: bind, source: "${SITE4:?name a file}", target: "/data${SITE4}", read_only: true}
