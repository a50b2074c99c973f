"""Where a broker, a serial port or the HTTP server is."""

import ipaddress
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from bridge.yamlfile.files import parse_path

_BROKER_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_MEANT_SCHEMES = {"tcp": "mqtt", "ssl": "mqtts", "tls": "mqtts"}
_SERIAL_SCHEMES = ("socket", "rfc2217")
_RFC2217_OPTION = re.compile(  # those that pyserial has
    r"(ign_set_control|poll_modem)(=\w*)?|logging=(debug|info|warning|error)"
    r"|timeout=(?=.*[1-9])[0-9]{0,3}\.?[0-9]{1,3}"
)
_HOST_AND_PORT = re.compile(r"(?:\[(?P<v6>[^\]]*)\]|(?P<name>[^:]*))(?::(?P<port>[^:]*))?")
# Home Assistant drops a whole device whose link it cannot parse, so only plain URLs pass.
_PAGE_URL = re.compile(
    r"(?:https?|homeassistant)://(?:[\w.-]+|\[(?P<v6>[0-9a-f:]+)\])(?::(?P<port>[0-9]{1,5}))?"
    r"(?:[/?#][!-~]{0,255})?",
    re.ASCII | re.IGNORECASE,
)


@dataclass(frozen=True, kw_only=True)
class BrokerUrl:
    scheme: str
    host: str
    port: int
    websocket_path: str | None = field(repr=False)
    username: str | None
    password: str | None = field(repr=False)

    @property
    def is_encrypted(self) -> bool:
        return self.scheme in ("mqtts", "wss")

    def __str__(self) -> str:
        # A query is left out like the password, as some brokers take a token there.
        path = (self.websocket_path or "").partition("?")[0]
        return f"{self.scheme}://{joined_address(self.host, self.port)}{path}"


def parse_broker_urls(value: object) -> tuple[BrokerUrl, ...]:
    """One URL, or a list of the nodes of one cluster."""
    if isinstance(value, str):
        return (parse_broker_url(value),)
    if value is None or value == []:
        raise ValueError("has no value; write it like mqtt://host:1883")
    if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
        raise ValueError("must be a URL or a list of URLs; put a URL with brackets in quotes")
    urls = []
    for number, text in enumerate(value, 1):
        try:
            urls.append(parse_broker_url(text))
        except ValueError as error:
            raise ValueError(f"entry {number} {error}") from None
    if len({url.is_encrypted for url in urls}) > 1:
        raise ValueError("mixes URLs with and without TLS; use mqtts:// or wss:// in all or none")
    if len({(url.username, url.password) for url in urls} - {(None, None)}) > 1:
        raise ValueError("has different logins; all URLs share one, so use username and password")
    return tuple(urls)


def parse_broker_url(text: str) -> BrokerUrl:
    scheme, rest = _split_scheme(text.strip())
    scheme = scheme or "mqtt"
    if scheme not in _BROKER_PORTS:
        fix = f"; did you mean {_MEANT_SCHEMES[scheme]}://?" if scheme in _MEANT_SCHEMES else ""
        if scheme in ("http", "https"):
            fix = "; a broker is not a web page, and is usually at mqtt://host:1883"
        raise ValueError(f"must start with mqtt://, mqtts://, ws:// or wss://{fix}")
    userinfo, _, rest = rest.rpartition("@")
    if re.search(r"[/?#]", userinfo):
        raise ValueError(
            "has a /, ? or # before the @; percent-encode it, or use username and password"
        )
    authority, _, path = rest.partition("/")
    host, port = _host_and_port(authority, "mqtt://host:1883", _BROKER_PORTS[scheme])
    is_websocket = scheme in ("ws", "wss")
    if path and not is_websocket:
        raise ValueError("has a path, which only ws:// and wss:// take; topics go in base_topic")
    if not re.fullmatch(r'[!"$-~]*', path):
        raise ValueError("has a space, # or special character in its path; percent-encode it")
    try:
        username, _, password = (unquote(part, errors="strict") for part in userinfo.partition(":"))
    except UnicodeDecodeError:
        raise ValueError("has a % that is not UTF-8 before the @; write % itself as %25") from None
    return BrokerUrl(
        scheme=scheme,
        host=host,
        port=port,
        websocket_path=("/" + path if "/" in rest else "/mqtt") if is_websocket else None,
        username=username or None,
        password=password or None,
    )


def parse_serial_port(text: str) -> Path | str:
    """A path, which may still be relative, or a URL in its one normal spelling."""
    text = text.strip()
    scheme, rest = _split_scheme(text)
    if scheme in _SERIAL_SCHEMES:
        return _serial_url(scheme, rest)
    if scheme or re.match(r"(socket|rfc2217|tcp):|[^/]+:[0-9]+$", text, re.IGNORECASE):
        fix = "; for plain TCP, use socket://" if scheme in ("", "tcp") else ""
        raise ValueError(f"must be a device path, socket://host:port or rfc2217://host:port{fix}")
    if re.fullmatch(r"(\\\\\.\\)?COM[0-9]+:?", text, re.IGNORECASE):
        raise ValueError(
            "is a Windows port name; use a path such as /dev/ttyUSB0 "
            "(`instrument2mqtt scan` lists them)"
        )
    return parse_path(text)


def _serial_url(scheme: str, rest: str) -> str:
    server, _, query = rest.partition("?")
    server = server.removesuffix("/")
    options = [option for option in query.split("&") if option]
    unknown, but = options, ""
    if scheme == "rfc2217":
        unknown = [option for option in options if not _RFC2217_OPTION.fullmatch(option)]
        but = " other than ign_set_control, poll_modem, timeout=SECONDS and logging=LEVEL"
    if unknown or re.search(r"[@/#]", server):
        raise ValueError(f"takes no user, path or options{but}; write {scheme}://host:port")
    host, port = _host_and_port(server, f"{scheme}://host:4001")
    url = f"{scheme}://{joined_address(host, port)}"
    return f"{url}?{'&'.join(options)}" if options else url


def parse_listen(text: str) -> tuple[str, int]:
    text = text.strip()
    if text.isdigit():
        text = "127.0.0.1:" + text
    elif re.fullmatch(r":[0-9]+", text):
        text = "0.0.0.0" + text
    return _host_and_port(text, "127.0.0.1:9120")


def parse_page_url(text: str) -> str:
    """Where a browser finds the status page, for the link in Home Assistant."""
    url = _PAGE_URL.fullmatch(text.strip())
    if not url or int(url["port"] or 0) > 65535 or (url["v6"] and not _ip_address(url["v6"])):
        raise ValueError("must be like http://gateway.local:9120/, with no login and no spaces")
    return url[0]


def default_page_url(listen: tuple[str, int] | None) -> str | None:
    """The page's URL is known only if it listens on one address that other machines reach."""
    if listen is None or listen[0] == "localhost" or "%" in listen[0]:
        return None
    address = _ip_address(listen[0])
    if address and (address.is_loopback or address.is_unspecified):
        return None
    return f"http://{joined_address(*listen)}/"


def _ip_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _split_scheme(text: str) -> tuple[str, str]:
    scheme, separator, rest = text.partition("://")
    return (scheme.lower(), rest) if separator else ("", text)


def _host_and_port(text: str, example: str, default_port: int | None = None) -> tuple[str, int]:
    match = _HOST_AND_PORT.fullmatch(text)
    if not match:
        raise ValueError(f"is not an address; write it like {example}, with IPv6 in brackets")
    host = _host_name(match["name"]) if match["v6"] is None else _ipv6(match["v6"])
    if not host:
        raise ValueError(f"has no valid host; write it like {example}")
    port = match["port"]
    if port is None and default_port:
        return host, default_port
    if not re.fullmatch(r"[0-9]{1,5}", port or "") or not 0 < int(port) < 65536:
        raise ValueError(f"needs a port number from 1 to 65535; write it like {example}")
    return host, int(port)


def _host_name(text: str) -> str | None:
    if not re.fullmatch(r"[\w.-]{1,253}", text):
        return None
    try:
        return text.lower().encode("idna").decode()
    except UnicodeError:
        return None


def _ipv6(text: str) -> str | None:
    address = _ip_address(text)
    return str(address) if address and address.version == 6 and text.isprintable() else None


def joined_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
