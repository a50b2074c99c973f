# yaml-language-server: $schema=../docs/config.schema.json
#
# The configuration for compose.yaml. Put your own instruments under `devices`:
# `scan` prints them, and config.example.yaml shows every driver.

mqtt:
  url: mqtt://mosquitto:1883
  username: instrument2mqtt
  password: ${MQTT_PASSWORD}
  protocol: 5                   # so that the broker can say when it refuses a message

http:
  listen: ":9120"               # in the container; STATUS_LISTEN says where the host offers it

devices:
  airdata:
    driver: pss8
    port: /dev/serial/by-id/usb-FTDI_USB-RS485-if00-port0
