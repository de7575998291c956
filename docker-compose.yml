# The wide-area demo: `docker compose up`. docs/wide-area.md says what to look for.
#
#   r1  r2   r3  r4
#    \ /      \ /
#     r5       r6   r7        Every router has four clients, and reaches its parent
#       \      |    /         through a link with the paper's round trip and rate.
#            r8 ── origin
version: "3.8"

x-container: &container
  image: "${CELLWAY_IMAGE:-cellway-demo}"
  build:
    context: .
    args:
      BUILDER: "${CELLWAY_BUILDER:-rust:1.95-bookworm}"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 2s

x-health: &health
  interval: 5s
  timeout: 5s
  retries: 24

x-router: &router
  <<: *container
  environment:
    CELLWAY_TOKEN: "${CELLWAY_TOKEN:-demo}"
    CELLWAY_LISTEN: 0.0.0.0:8080
    CELLWAY_ADMIN: 0.0.0.0:8081
    CELLWAY_MESH: 0.0.0.0:8082
    # As in the paper. The lattice would also shrink far more than real data does.
    CELLWAY_COMPRESS: never
  tmpfs: ["/data:uid=65534,gid=65534"]
  healthcheck:
    <<: *health
    test: [CMD, origin-demo, probe, "http://127.0.0.1:8081/readyz"]

x-link: &link
  <<: *container
  healthcheck:
    <<: *health
    test: [CMD, origin-demo, probe, "127.0.0.1:8082"]

services:
  origin:
    <<: *container
    command: origin-demo serve --listen 0.0.0.0:9000 --lattice --delay 100ms --workers 4
    healthcheck:
      <<: *health
      test: [CMD, origin-demo, probe, "http://127.0.0.1:9000/maps?wsdl"]

  r8:
    <<: *router
    command: cellway router --name r8 --service /etc/cellway/maps.toml
    depends_on: [origin]
    ports: ["127.0.0.1:${R8_ADMIN_PORT-8881}:8081"]

  r5:
    <<: *router
    command: cellway router --name r5 --parent http://r5-r8:8082
    depends_on: [r5-r8]
  r5-r8:
    <<: *link
    command: origin-demo shape --listen 0.0.0.0:8082 --to r8:8082 --round-trip 46.25ms --rate 2.51
    depends_on: [r8]

  r6:
    <<: *router
    command: cellway router --name r6 --parent http://r6-r8:8082
    depends_on: [r6-r8]
  r6-r8:
    <<: *link
    command: origin-demo shape --listen 0.0.0.0:8082 --to r8:8082 --round-trip 9.31ms --rate 3.45
    depends_on: [r8]

  r7:
    <<: *router
    command: cellway router --name r7 --parent http://r7-r8:8082
    depends_on: [r7-r8]
  r7-r8:
    <<: *link
    command: origin-demo shape --listen 0.0.0.0:8082 --to r8:8082 --round-trip 9.31ms --rate 3.45
    depends_on: [r8]

  r1:
    <<: *router
    command: cellway router --name r1 --parent http://r1-r5:8082
    depends_on: [r1-r5]
    ports: ["127.0.0.1:${R1_PORT-8180}:8080", "127.0.0.1:${R1_ADMIN_PORT-8181}:8081"]
  r1-r5:
    <<: *link
    command: origin-demo shape --listen 0.0.0.0:8082 --to r5:8082 --round-trip 72.75ms --rate 2.28
    depends_on: [r5]

  r2:
    <<: *router
    command: cellway router --name r2 --parent http://r2-r5:8082
    depends_on: [r2-r5]
  r2-r5:
    <<: *link
    command: origin-demo shape --listen 0.0.0.0:8082 --to r5:8082 --round-trip 66.49ms --rate 2.0
    depends_on: [r5]

  r3:
    <<: *router
    command: cellway router --name r3 --parent http://r3-r6:8082
    depends_on: [r3-r6]
  r3-r6:
    <<: *link
    command: origin-demo shape --listen 0.0.0.0:8082 --to r6:8082 --round-trip 73.78ms --rate 1.5
    depends_on: [r6]

  r4:
    <<: *router
    command: cellway router --name r4 --parent http://r4-r6:8082
    depends_on: [r4-r6]
  r4-r6:
    <<: *link
    command: origin-demo shape --listen 0.0.0.0:8082 --to r6:8082 --round-trip 13.89ms --rate 5.77
    depends_on: [r6]

  load:
    <<: *container
    environment:
      ORIGIN_DEMO_JSON: "${ORIGIN_DEMO_JSON:-false}"
    command: >-
      origin-demo load --duration ${LOAD_DURATION:-10m} --every 5s
      --note "The dashboard of r1: http://127.0.0.1:${R1_ADMIN_PORT-8181}/#token=${CELLWAY_TOKEN:-demo}"
      --clients 4 --rate 5 --request-bytes 4000 --spread 0.32 --size 0.055556
      --url http://r1:8080/maps --centre 21.3,40.8
      --url http://r2:8080/maps --centre 35.9,18.1
      --url http://r3:8080/maps --centre 44.5,29.2
      --url http://r4:8080/maps --centre 18.2,23.6
      --url http://r5:8080/maps --centre 29.1,45.9
      --url http://r6:8080/maps --centre 40.7,42.4
      --url http://r7:8080/maps --centre 25.5,31.9
      --url http://r8:8080/maps --centre 33.2,34.7
    depends_on:
      origin: { condition: service_healthy }
      r1: { condition: service_healthy }
      r2: { condition: service_healthy }
      r3: { condition: service_healthy }
      r4: { condition: service_healthy }
      r5: { condition: service_healthy }
      r6: { condition: service_healthy }
      r7: { condition: service_healthy }
      r8: { condition: service_healthy }
