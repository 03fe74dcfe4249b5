# Docker hands names that it does not know, such as a stopped server's, to the host's resolver.
# Here they go to the container's own loopback, so that no query leaves the machine.
services:
  coordinator: &contained
    dns: [127.0.0.1]
    restart: "no"
    healthcheck: {interval: 30s}  # each check starts Python, and other tests want the cores
  server1: *contained
  server2: *contained
  server3: *contained
  server4: *contained
