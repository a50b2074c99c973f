# The bridge beside a Mosquitto with a password. docs/install.md explains each step.
#   docker compose up --build --detach    the instruments in bridge.yaml
#   docker compose up --build demo        simulated instruments
# Both need MQTT_PASSWORD in .env; see .env.example.
name: instrument2mqtt

x-hardened: &hardened
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  tmpfs: ["/tmp:mode=1777,size=16m"]
  logging:
    driver: json-file
    options: {max-size: 5m, max-file: "3"}

x-build: &build
  context: ..
  dockerfile: docker/Dockerfile

x-password: &password
  MQTT_PASSWORD: ${MQTT_PASSWORD:?set it in docker/.env, as .env.example shows}

services:
  bridge:
    <<: *hardened
    build: *build
    restart: unless-stopped
    depends_on: [mosquitto]
    environment: *password
    ports: ["${STATUS_LISTEN:-127.0.0.1:9120}:9120"]
    volumes:
      - state:/data
      - type: bind
        source: ${BRIDGE_CONFIG:-./bridge.yaml}
        target: /config/config.yaml
        read_only: true
        bind: {create_host_path: false}
      # `devices:` would copy one node at the start, and lose it at a replug. This shows the
      # host's nodes as they come and go, and the rules below say which may be opened.
      - /dev:/dev
    device_cgroup_rules:
      - c 188:* rw  # ttyUSB
      - c 166:* rw  # ttyACM
    group_add: ["${SERIAL_GID:-20}"]

  mosquitto:
    <<: *hardened
    image: eclipse-mosquitto:2.0
    restart: unless-stopped
    user: "1883:1883"  # the image's own
    entrypoint: [sh, /mosquitto/config/start.sh]
    environment: *password
    ports: ["${MQTT_LISTEN:-1883}:1883"]
    volumes:
      - ./mosquitto:/mosquitto/config:ro
      - broker:/mosquitto/data

  demo:
    <<: *hardened
    profiles: [demo]
    build: *build
    restart: on-failure  # it gives up if the broker is not yet listening
    depends_on: [mosquitto]
    environment: *password
    command:
      - demo
      - --mqtt=mqtt://instrument2mqtt@mosquitto:1883
      - --http=:9121
    ports: ["${DEMO_LISTEN:-127.0.0.1:9121}:9121"]
    healthcheck: {disable: true}  # `health` needs a configuration file, and the demo has none

volumes:
  state:
  broker:
