"""The arguments, and the exit status. Each command is imported only when it is run."""

import argparse
import codecs
import importlib
import io
import json
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from bridge import __version__
from bridge.cli.file_argument import DEFAULT_CONFIG
from bridge.model.errors import BridgeError, UsageError
from bridge.model.text import parse_number
from bridge.profiles.catalog import NAMES, parse_driver
from bridge.support import logs
from bridge.yamlfile.fields import SECONDS

CONFIG_HELP = f"the configuration file (default: {DEFAULT_CONFIG})"
PORT_HELP = "such as /dev/ttyUSB0, socket://host:4001 or rfc2217://host:4002"
ADDON_OPTIONS = {  # each default is the Supervisor's value
    "--data": ("FOLDER", "/data", "holds options.json and saved data"),
    "--config-dir": ("FOLDER", "/config", "may hold config.yaml and profiles"),
    "--listen": ("ADDRESS", ":9120", "host:port for the page"),
    "--supervisor": ("URL", "http://supervisor", "the address of the Supervisor"),
    "--peer": ("ADDRESS", "172.30.32.2", "the only IP address that may open the page"),
}
DRIVER_HELP = f"{', '.join(NAMES)}, or a profile file that ends in .yaml"
WATCH_KEYS = {  # the configuration's device keys that `watch` takes as options
    "baud": "baud rate (default: the instrument's factory rate)",
    "bytesize": "data bits: 5 to 8",
    "parity": "none, even or odd",
    "stopbits": "1, 1.5 or 2",
    "direction": "rts or rts_inverted, if the RTS line switches your RS-485 board to sending",
    "echo": "true if the adapter receives what it sends, false if not",
    "address": "the instrument's bus address",
    "framing": "for a Modbus profile: rtu, or tcp for Modbus TCP",
    "terminator": "for Bayern-Hessen: etx, or cr if the replies have no checksum",
    "serial": "the instrument's serial number; any other instrument is ignored",
    "poll": "seconds between requests (default: 1)",
    "timeout": "seconds to wait for a reply",
    "pause": "the least seconds of silence before each request",
    "open_delay": "seconds from opening the port to the first request",
    "max_registers": "for a Modbus profile: the most registers to read in one request",
}


def main(arguments: Sequence[str] | None = None) -> int:
    _escape_what_cannot_be_printed()
    parser = _parser()
    args, rest = parser.parse_known_args(arguments)
    # Before Python 3.13, argparse loses the words after the option in `send tilt -c FILE zero`.
    for name in ("command", "value"):
        if rest and getattr(args, name, "") is None and not re.match(r"-(?![\d.])", rest[0]):
            setattr(args, name, rest.pop(0))
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if "handler" not in args:
        parser.print_help()
        return 0
    logs.set_up(args.log_level)
    module, function = args.handler.split(".")
    try:
        status: int = getattr(importlib.import_module(f"bridge.cli.{module}"), function)(args)
        sys.stdout.flush()
    except BridgeError as error:
        logs.print_error(str(error))
        return 2 if isinstance(error, UsageError) else 1
    except BrokenPipeError:  # as from `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return 1
    except Exception:
        logs.Log("bridge").exception("stopped by a bug; please report it")
        return 1
    return status


def _escape_what_cannot_be_printed() -> None:
    """On an ASCII terminal, ë becomes \\u00eb, which is also right inside JSON and YAML."""

    def escape(error: UnicodeError) -> tuple[str, int]:
        assert isinstance(error, UnicodeEncodeError)
        return json.dumps(error.object[error.start : error.end])[1:-1], error.end

    codecs.register_error("json_escape", escape)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="json_escape")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="instrument2mqtt",
        description="Reads instruments on serial ports, and publishes their values to MQTT.",
        epilog="To start: `instrument2mqtt scan` lists the ports, `instrument2mqtt scan PORT -o "
        "config.yaml` finds the instrument, and `instrument2mqtt run` publishes its values.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")

    def command(handler: str, summary: str, level: str = "warning") -> argparse.ArgumentParser:
        """`handler` is a function in this package, as module.function. It names the command."""
        sub = commands.add_parser(handler.split(".")[1], help=summary, description=summary)
        sub.set_defaults(handler=handler)
        sub.add_argument(
            "--log-level",
            type=str.lower,
            choices=("debug", "info", "warning", "error"),
            default=level,
            metavar="LEVEL",
            help="%(choices)s (default: %(default)s)",
        )
        return sub

    _add_file(command("service.run", "read the instruments and publish their values", "info"))
    check = command("service.check", "check a configuration or a profile for mistakes")
    _add_file(check)
    check.add_argument(
        "--schema", action="store_true", help="print the JSON Schema of configuration files"
    )
    check.add_argument(
        "--profile",
        type=_driver_name,
        metavar="FILE",
        help="check only this profile, and test it with its examples",
    )
    check.add_argument(
        "--profile-schema", action="store_true", help="print the JSON Schema of profiles"
    )
    _add_file(
        command("service.health", "show whether the bridge is running and connected to its broker")
    )
    _add_file(command("service.reload", "make the running bridge read its configuration again"))
    forget = command("service.forget", "delete a device's saved data, such as a changed address")
    _add_device(forget)

    send = command("send.send", "send a command to a device, or list its commands")
    _add_device(send)
    send.add_argument(
        "command", metavar="COMMAND", nargs="?", help="without it, the commands are listed"
    )
    send.add_argument("value", metavar="VALUE", nargs="?", help="for a command that takes one")
    send.epilog = "The exit status is 0 for ok or sent, 1 for failed, and 2 for refused."

    addon = command("addon.addon", "run as an add-on of Home Assistant", "info")
    for option, (value, default, text) in ADDON_OPTIONS.items():
        addon.add_argument(
            option, metavar=value, default=default, help=f"{text} (default: {default})"
        )

    demo = command("demo.demo", "try the bridge with five simulated instruments")
    _add_duration(demo)
    demo.add_argument(
        "--mqtt", metavar="URL", help="use your broker, such as mqtt://host, not the built-in one"
    )
    demo.add_argument(
        "--http", metavar="ADDRESS", help="host:port for the status page (default: a free port)"
    )

    simulate = command("simulate.simulate", "run a simulated instrument")
    _add_duration(simulate)
    simulate.add_argument("driver", metavar="DRIVER", type=_driver_name, help=DRIVER_HELP)
    where = simulate.add_mutually_exclusive_group()
    where.add_argument(
        "--link", type=Path, metavar="PATH", help="also give the port this fixed name"
    )
    where.add_argument(
        "--tcp",
        type=int,
        metavar="PORT",
        help="act as a serial server on this TCP port (0: any free port)",
    )
    simulate.add_argument("--baud", type=_whole, help=WATCH_KEYS["baud"])
    simulate.add_argument(
        "--address",
        type=_whole,
        action="append",
        help="bus address; repeat it for several instruments",
    )
    simulate.add_argument(
        "--serial", action="append", help="serial number; repeat it for several instruments"
    )
    simulate.add_argument("--rate", type=_whole, metavar="HZ", help="samples sent each second")
    simulate.add_argument("--seed", type=_whole, help="another number gives other simulated values")

    decode = command("decode.decode", "turn a recording or a log into JSON or CSV")
    _add_driver(decode, required=True)
    decode.add_argument("file", metavar="FILE", help="the recording, or - for standard input")
    _add_format(decode, "json")

    watch = command("watch.watch", "show an instrument's values or raw bytes in the terminal")
    _add_driver(watch, required=False)
    _add_duration(watch)
    watch.add_argument("port", metavar="PORT", help=PORT_HELP)
    for key, text in WATCH_KEYS.items():
        option = f"--{key.replace('_', '-')}"
        watch.add_argument(option, dest=f"device.{key}", metavar=key.upper(), help=text)
    _add_format(watch, "table")
    watch.add_argument(
        "--record",
        type=Path,
        metavar="FILE",
        help="add the received bytes to this file, for `decode`",
    )
    watch.add_argument(
        "--send",
        metavar="REQUEST",
        help="without --driver: send this request every --poll seconds, such as 'SI\\r\\n'",
    )
    watch.add_argument(
        "--registers",
        metavar="RANGE",
        help="without --driver: show these Modbus registers in each type, such as input:0-19",
    )
    watch.add_argument(
        "--hex",
        action="store_true",
        help="without --driver: show bytes in hex, and read --send as hex",
    )

    scan = command("scan.scan", "find the instruments on a port, or list the ports")
    scan.add_argument("port", metavar="PORT", nargs="?", help=PORT_HELP)
    scan.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="write a new configuration file"
    )
    scan.add_argument(
        "--thorough", action="store_true", help="try all addresses, to find every sensor on a bus"
    )
    scan.add_argument("--direction", help=WATCH_KEYS["direction"])
    return parser


def _add_file(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", nargs="?", help="the same as -c FILE")
    parser.add_argument("-c", "--config", metavar="FILE", help=CONFIG_HELP)


def _add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("device", metavar="DEVICE", help="the device's id in the configuration")
    parser.add_argument("-c", "--config", metavar="FILE", help=CONFIG_HELP)
    parser.set_defaults(file=None)


def _add_duration(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--duration", type=_seconds, metavar="SECONDS", help="stop after this time")


def _add_format(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--format",
        type=str.lower,
        choices=(default, "csv"),
        default=default,
        help="csv gives a row for each sample (default: %(default)s)",
    )


def _add_driver(parser: argparse.ArgumentParser, *, required: bool) -> None:
    text = DRIVER_HELP + ("" if required else ". Without it, the raw lines or bytes are shown")
    parser.add_argument(
        "--driver", required=required, type=_driver_name, metavar="DRIVER", help=text
    )
    parser.add_argument(
        "--explain",
        action="store_true",
        help="for a profile: show the values in each line or frame, or why no pattern fits it",
    )


def _driver_name(text: str) -> str:
    try:
        return parse_driver(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _seconds(text: str) -> float:
    return _number(text, SECONDS)


def _whole(text: str) -> int:
    number = _number(text, None)
    if not number.is_integer():
        raise argparse.ArgumentTypeError("must be a whole number")
    return int(number)


def _number(text: str, units: dict[str, float] | None) -> float:
    try:
        number = parse_number(text, units)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if number < 0:
        raise argparse.ArgumentTypeError("must not be negative")
    return number
