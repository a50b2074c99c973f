"""The instruments of the demo."""

from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Exhibit:
    id: str
    driver: str
    readings: tuple[str, ...]  # those that the table shows
    options: dict[str, object] = field(default_factory=dict)
    commands: dict[str, str] = field(default_factory=dict)  # to try, each with its payload


SHOWCASE = (
    Exhibit(
        id="airdata",
        driver="pss8",
        options={"name": "Air data"},
        readings=("calibrated_airspeed", "static_pressure", "pressure_altitude", "qnh"),
        commands={"qnh": "1020.5"},
    ),
    Exhibit(
        id="probe",
        driver="pa1200",
        readings=("temperature", "error_detection"),
        commands={"error_detection": "crc"},
    ),
    Exhibit(
        id="tank",
        driver="acutrac",
        options={"unit": "L"},
        readings=("level", "measurement"),
    ),
    Exhibit(
        id="tilt",
        driver="pst20",
        readings=("angle_x", "angle_y", "address"),
        commands={"zero": "PRESS", "address": "7"},
    ),
    Exhibit(
        id="dust",
        driver="fidas",
        readings=("pm2_5", "pm10", "mode"),
        commands={"mode": "idle"},
    ),
)
