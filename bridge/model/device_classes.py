"""The sensor classes that a user may name, and the units that Home Assistant allows for each.

Home Assistant drops a sensor whose unit does not suit its class, and says so only in its own log.
"""

from bridge.model.readings import MICROGRAMS
from bridge.model.text import suggestion

_PRESSURE = ("Pa", "hPa", "kPa", "bar", "cbar", "mbar", "mmHg", "inHg", "psi")
_SPEED = ("m/s", "km/h", "kn", "mph", "ft/s")

UNITS_BY_CLASS: dict[str, tuple[str | None, ...]] = {
    "aqi": (None,),
    "atmospheric_pressure": _PRESSURE,
    "carbon_dioxide": ("ppm",),
    "carbon_monoxide": ("ppm", "ppb", "mg/m³", MICROGRAMS),
    "current": ("A", "mA"),
    "distance": ("km", "m", "cm", "mm", "mi", "yd", "ft", "in"),
    "duration": ("d", "h", "min", "s", "ms"),
    "frequency": ("Hz", "kHz", "MHz", "GHz"),
    "humidity": ("%",),
    "illuminance": ("lx",),
    "irradiance": ("W/m²",),
    "moisture": ("%",),
    "nitrogen_dioxide": (MICROGRAMS, "ppb", "ppm"),
    "nitrogen_monoxide": (MICROGRAMS, "ppb"),
    "nitrous_oxide": (MICROGRAMS,),
    "ozone": (MICROGRAMS, "ppb", "ppm"),
    "ph": (None,),
    "pm1": (MICROGRAMS,),
    "pm10": (MICROGRAMS,),
    "pm25": (MICROGRAMS,),
    "pm4": (MICROGRAMS,),
    "power": ("W", "kW"),
    "precipitation": ("mm", "cm", "in"),
    "precipitation_intensity": ("mm/h", "mm/d", "in/h", "in/d"),
    "pressure": _PRESSURE,
    "sound_pressure": ("dB", "dBA"),
    "speed": _SPEED,
    "sulphur_dioxide": (MICROGRAMS, "ppb"),
    "temperature": ("°C", "°F", "K"),
    "volatile_organic_compounds": (MICROGRAMS, "mg/m³"),
    "volatile_organic_compounds_parts": ("ppm", "ppb"),
    "voltage": ("V", "mV"),
    "volume_flow_rate": ("L/min", "m³/h", "ft³/min", "gal/min", "mL/s"),
    "volume_storage": ("L", "mL", "m³", "ft³", "gal"),
    "weight": ("kg", "g", "mg", "\u00b5g", "oz", "lb"),
    "wind_direction": ("°",),
    "wind_speed": _SPEED,
}


def checked_unit(unit: str | None, device_class: str | None) -> str | None:
    """Return the unit as Home Assistant spells it, or raise ValueError."""
    if device_class is None:
        return unit
    if device_class not in UNITS_BY_CLASS:
        fix = suggestion(device_class, UNITS_BY_CLASS) or "; leave it out"
        raise ValueError(f"has a device_class that is not known{fix}")
    if unit:
        unit = unit.replace("\u03bc", "\u00b5").replace("ug", "\u00b5g").replace("m3", "m³")
    allowed = UNITS_BY_CLASS[device_class]
    if unit not in allowed:
        choices = ", ".join(choice or "none" for choice in allowed)
        raise ValueError(f"needs a unit that suits the class {device_class}: {choices}")
    return unit
