"""The user's configuration file."""

from bridge.config.loading import from_mapping, load
from bridge.config.report import ConfigError
from bridge.config.schema import json_schema

__all__ = ["ConfigError", "from_mapping", "json_schema", "load"]
