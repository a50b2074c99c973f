#!/bin/sh
# Make the password file from the environment, then become Mosquitto.
set -eu
: "${MQTT_PASSWORD:?set it in docker/.env}"

umask 077
passwords=/tmp/mosquitto.passwords
: >"$passwords"
mosquitto_passwd -b "$passwords" instrument2mqtt "$MQTT_PASSWORD"
unset MQTT_PASSWORD

exec mosquitto -c "$(dirname "$0")/mosquitto.conf"
