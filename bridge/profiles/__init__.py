"""Instruments that are described in a YAML file. `format/loading.py` reads one."""
