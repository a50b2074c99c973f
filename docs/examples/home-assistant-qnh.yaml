# Feeds a PSS-8 its QNH from a weather sensor. Add this to automations.yaml, and change the sensor
# (twice) and the bridge and device ids (twice). The sensor must give the pressure at sea level.
- id: instrument2mqtt_qnh_from_weather
  alias: Set QNH from the weather sensor
  mode: queued
  triggers:
    - trigger: state
      entity_id: sensor.sea_level_pressure
    # The bridge saves no command for an absent instrument, so send it again on its return.
    - trigger: mqtt
      topic: instrument2mqtt/main/airdata/availability
      payload: online
  variables:
    sensor: sensor.sea_level_pressure
    hpa_per_unit: {hPa: 1, mbar: 1, Pa: 0.01, kPa: 10, inHg: 33.86389, mmHg: 1.333224, psi: 68.94757}
    # Unknown, unavailable and any other unit give 0, which the condition stops.
    qnh: >-
      {{ (states(sensor) | float(0)
          * hpa_per_unit.get(state_attr(sensor, 'unit_of_measurement'), 0)) | round(2) }}
  conditions:
    - condition: template
      value_template: "{{ is_number(qnh) and 850 <= qnh <= 1100 }}"
  actions:
    - action: mqtt.publish
      data:
        topic: instrument2mqtt/main/airdata/set/qnh
        payload: "{{ qnh }}"
        qos: 1
        retain: false  # the bridge refuses a retained command when the broker replays it
