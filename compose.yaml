# The bundled microgrid, one container for each agent: docker compose up
#
#   http://127.0.0.1:8080                the whole network
#   curl http://127.0.0.1:8406/schedule  one node's plan (ports 8400 to 8407)
#   docker compose exec car cat /node/token
#   docker compose down --volumes        forget the keys and the state
#
# For a scenario of your own, `peerwatt deploy` writes a file like this one.
name: peerwatt

x-confined: &confined
  image: peerwatt:local
  pull_policy: never
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  depends_on:
    setup:
      condition: service_completed_successfully

services:
  # Makes the keys, gives each agent's volume its own part of the scenario, and ends.
  setup:
    build: .
    image: peerwatt:local
    pull_policy: build
    command: [deploy, microgrid, --out, /deploy, --public, --quiet]
    user: "0:0" # new volumes belong to root; deploy hands them to the image's user
    network_mode: none
    healthcheck:
      disable: true
    volumes:
      - operator:/deploy/_operator
      - homes:/deploy/homes
      - bakery:/deploy/bakery
      - solar:/deploy/solar
      - battery:/deploy/battery
      - chp:/deploy/chp
      - heat-pump:/deploy/heat-pump
      - car:/deploy/car
      - van:/deploy/van

  homes:
    <<: *confined
    hostname: homes
    volumes: ["homes:/node"]
    ports: ["127.0.0.1:8400:8400"]

  bakery:
    <<: *confined
    hostname: bakery
    volumes: ["bakery:/node"]
    ports: ["127.0.0.1:8401:8400"]

  solar:
    <<: *confined
    hostname: solar
    volumes: ["solar:/node"]
    ports: ["127.0.0.1:8402:8400"]

  battery:
    <<: *confined
    hostname: battery
    volumes: ["battery:/node"]
    ports: ["127.0.0.1:8403:8400"]

  chp:
    <<: *confined
    hostname: chp
    volumes: ["chp:/node"]
    ports: ["127.0.0.1:8404:8400"]

  heat-pump:
    <<: *confined
    hostname: heat-pump
    volumes: ["heat-pump:/node"]
    ports: ["127.0.0.1:8405:8400"]

  car:
    <<: *confined
    hostname: car
    volumes: ["car:/node"]
    ports: ["127.0.0.1:8406:8400"]

  van:
    <<: *confined
    hostname: van
    volumes: ["van:/node"]
    ports: ["127.0.0.1:8407:8400"]

  # Only looks on: the agents do not know of it.
  watch:
    <<: *confined
    command:
      - watch
      - http://homes:8400
      - http://bakery:8400
      - http://solar:8400
      - http://battery:8400
      - http://chp:8400
      - http://heat-pump:8400
      - http://car:8400
      - http://van:8400
      - --listen
      - 0.0.0.0:8080
    ports: ["127.0.0.1:8080:8080"]
    healthcheck:
      disable: true

volumes:
  operator:
  homes:
  bakery:
  solar:
  battery:
  chp:
  heat-pump:
  car:
  van:
