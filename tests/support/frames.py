"""PSS-8 bytes as the manual lays them out, for tests that must choose each sample."""

import struct


def label(label_id, value, flag=0):
    return b"\x01%c%s\r" % (
        0x80 | flag << 4 | label_id,
        struct.pack(">f", value).hex().upper().encode(),
    )


def cycle(status=0, **values):
    ids = {"static_pressure": 2, "calibrated_airspeed": 5, "mach": 8}
    return (
        b"".join(label(ids[key], value) for key, value in values.items())
        + b"\x01\x8f%04X\r" % status
    )
