"""Which file a command is given, and whether that is a configuration or a profile."""

import os
import re
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

from bridge.model.errors import UsageError
from bridge.model.text import printable
from bridge.profiles.catalog import SHIPPED, is_file, parse_driver

DEFAULT_CONFIG = "config.yaml"


def config_path(args: Namespace) -> Path:
    """From FILE or `-c FILE`. A profile raises UsageError."""
    if args.file and args.config:
        raise UsageError("give only one file")
    path = Path(args.file or args.config or DEFAULT_CONFIG)
    if _is_profile(path):
        name = printable(str(path), 200)
        raise UsageError(
            f"{name} is a profile, not a configuration. Check it with `instrument2mqtt check "
            f"--profile {name}`. To use it, give it as a device's `driver` in your configuration."
        )
    return path


def profile_to_check(args: Namespace) -> str | None:
    """From `--profile`, or from FILE if that is a profile. None means a configuration."""
    if args.file and (args.config or args.profile):
        raise UsageError("give only one file")
    if args.profile and b"devices" in _top_keys(Path(args.profile)):
        name = printable(args.profile, 200)
        raise UsageError(f"{name} is a configuration, not a profile; leave out --profile")
    is_shipped = args.file in SHIPPED and not os.path.lexists(args.file)
    is_own = args.file and is_file(args.file) and _is_profile(Path(args.file))
    return parse_driver(args.file) if is_shipped or is_own else args.profile


def _is_profile(path: Path) -> bool:
    keys = _top_keys(path)
    return b"devices" not in keys and bool(keys & {b"protocol", b"messages", b"title"})


def _top_keys(path: Path) -> set[bytes]:
    """Found by a pattern, since the YAML may be broken. A pipe is skipped: it reads only once."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                text = file.read(1_000_000).replace(b"\0", b"")  # UTF-16 too
            return set(re.findall(rb"^[^\w\s#]*(\w+)[\"']? *:", text, re.MULTILINE))
    return set()
