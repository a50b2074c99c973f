"""Measures the bridge beside a Node-RED flow and a floor. Run `python -m tools.bench --help`."""
