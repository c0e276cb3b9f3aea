# Written by `safemesh deploy`. Start the fleet with `docker compose up`; results/ gets the run.
# Put changes of your own in docker-compose.override.yml.

x-image: &image "${SAFEMESH_IMAGE:-safemesh:checkout}"

x-process: &process
  image: *image
  pull_policy: never
  command: >-
    python -P -m safemesh.launch.node /state/bundle
    --keys /state/bundle/keys.secret --state /state --results /results
  depends_on:
    first-start: {condition: service_completed_successfully}
  networks: [fleet]
  init: true
  restart: on-failure
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: {driver: json-file, options: {max-size: 10m, max-file: "2"}}

services:
  # Gives each process its own bundle and secret key in its own volume, then ends.
  first-start:
    image: *image
    pull_policy: never  # it is built if it is missing
    build:
      context: .
      args:
        BASE_IMAGE: "${SAFEMESH_BASE_IMAGE:-python:3.12-slim}"
    command: python -P -m safemesh.launch.deploy.first_start /host /volumes
    user: root
    network_mode: none
    healthcheck: {disable: true}
    volumes:
      - ./examples/deployment/bundles:/host/bundles:ro,z
      - ./results:/host/results:z
      - agent-m1:/volumes/agent-m1
      - agent-m2:/volumes/agent-m2
      - agent-m3:/volumes/agent-m3
      - plant:/volumes/plant
      - coordinator:/volumes/coordinator

  agent-m1:
    <<: *process
    labels: {safemesh.bundle: "f3d35d63bd92f0fb"}  # a new bundle makes a new container
    volumes:
      - agent-m1:/state

  agent-m2:
    <<: *process
    labels: {safemesh.bundle: "efe76e1cd0541e1c"}  # a new bundle makes a new container
    volumes:
      - agent-m2:/state

  agent-m3:
    <<: *process
    labels: {safemesh.bundle: "7fce43a69c57521d"}  # a new bundle makes a new container
    volumes:
      - agent-m3:/state

  plant:
    <<: *process
    labels: {safemesh.bundle: "3329872324eac593"}  # a new bundle makes a new container
    volumes:
      - plant:/state

  coordinator:
    <<: *process
    labels: {safemesh.bundle: "698f3f222ad2499f"}  # a new bundle makes a new container
    stop_grace_period: 2m  # to write the results so far
    volumes:
      - coordinator:/state
      - ./results:/results:z

networks:
  fleet: {internal: true}

volumes:
  agent-m1: {}
  agent-m2: {}
  agent-m3: {}
  plant: {}
  coordinator: {}
