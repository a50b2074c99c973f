"""Local ports, on a pty. What only a real UART does is stood in for at the kernel's calls."""

import asyncio
import errno
import fcntl
import os
import pty
import select
import struct
import sys
import termios
from collections import Counter
from contextlib import nullcontext

import pytest
from serial.tools import list_ports, list_ports_common

from bridge.drivers import DRIVERS
from bridge.drivers.pst20.codec import Frame, wire_request
from bridge.model.counters import Counters
from bridge.model.errors import PortError, UnreadableReplyError
from bridge.model.framing import MarkerDecoder
from bridge.model.line import Line
from bridge.model.line_errors import ErrorMarks
from bridge.ports import port
from bridge.ports.bus import Bus
from bridge.ports.link import Link
from bridge.ports.terminal import BaudError
from bridge.support.tasks import running
from harness.frames import hex_frame, measurement, register
from harness.system import PATIENCE

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's terminal calls")

TIOCGRS485, TIOCSRS485, TCGETS2 = 0x542E, 0x542F, 0x802C542A


@pytest.fixture
def terminal():
    """The far end's descriptor, and the path of the near end."""
    far, near = pty.openpty()
    yield far, os.ttyname(near)
    os.close(near)
    os.close(far)


def marked(data, damaged):
    """What termios(3) says that PARMRK gives, if the byte at `damaged` has a parity error."""
    escaped = (
        b"\xff\x00%c" % b if i == damaged else bytes([b] * (1 + (b == 255)))
        for i, b in enumerate(data)
    )
    return b"".join(escaped)


def bytewise(data):
    marks = ErrorMarks()
    return [marks.decode(bytes([byte])) for byte in data]


def test_a_real_port_checks_its_input_and_still_passes_every_byte(terminal, monkeypatch):
    far, path = terminal
    monkeypatch.setattr(port, "PTY_PREFIXES", ())
    attributes = termios.tcgetattr(far)
    attributes[0] |= termios.IGNPAR | termios.BRKINT  # as another program may leave it
    termios.tcsetattr(far, termios.TCSANOW, attributes)
    opened = port.open_port(path, Line(9600))
    opened.set_baud(19200)
    checks = termios.INPCK | termios.PARMRK
    assert termios.tcgetattr(far)[0] & (checks | termios.IGNPAR | termios.BRKINT) == checks

    sent, received = bytes(range(256)) + b"\xff\xff\xff\x00\x41\xff", b""
    os.write(far, sent)
    while len(received) < len(sent) and select.select([opened.descriptor], [], [], PATIENCE)[0]:
        received += opened.read()
    opened.close()
    assert (received, type(received)) == (sent, bytes)


@pytest.mark.parametrize(
    ("driver", "frame"),
    [
        ("pst20", hex_frame("FF 7C 04 0000803F")),
        ("acutrac", measurement(320, 480)),
        ("pa1200", register("R5:R:R:20.7:C:TEMPC").rstrip()),
        ("pss8", b"\x01\x8247BC8F9B\r"),
    ],
)
def test_an_error_in_any_byte_spoils_its_frame_though_the_byte_is_right(driver, frame):
    def samples(damaged):
        return list(DRIVERS[driver].decode(bytewise(marked(frame, damaged)), Counter()))

    assert len(samples(None)) == 1
    assert [place for place in range(len(frame)) if samples(place)] == []


class Unchecked(MarkerDecoder):
    MARKER = b"#"
    LIMIT = 3

    def _read(self, buffer, start, final):
        return (buffer[start + 1 : start + 3], start + 3) if len(buffer) >= start + 3 else None


@pytest.mark.parametrize("split", [bytewise, lambda data: [ErrorMarks().decode(data)]])
def test_a_frame_with_no_checksum_is_spoilt_too_and_its_neighbours_are_not(split):
    rejected = Counter()
    messages = Unchecked(rejected).read_all(split(marked(b"#a\xff#cd#ef", 4)))
    assert (list(messages), rejected) == ([b"a\xff", b"ef"], {"line_error": 1})


def test_a_request_says_what_came_instead_of_its_answer(terminal, monkeypatch):
    # A pty cannot make parity errors, so the test writes the kernel's marks itself.
    marks = ErrorMarks()
    monkeypatch.setattr(port.Terminal, "read", lambda self: marks.decode(port.Port.read(self)))
    far, path = terminal
    request, reply = bytes.fromhex("CC018C008D"), hex_frame("01 7C 04 0000803F")

    async def ask(link, heard):
        def answer():
            os.read(far, 99)
            os.write(far, heard)

        asyncio.get_running_loop().add_reader(far, answer)
        return await link.ask(wire_request(Frame(1, 0x8C, b"")))

    async def run():
        link = Link(bus := Bus(path, Line(9600)), Counters(), timeout=0.2, read_tries=1)
        async with running([bus.run_once()]):
            await bus.opened.wait()
            assert await ask(link, marked(request + b"\x55" + reply, len(request)))
            with pytest.raises(UnreadableReplyError, match=r"parity or framing error.* CC 01 7C"):
                await ask(link, marked(request + reply, 10))
            with pytest.raises(UnreadableReplyError, match="another address"):
                await ask(link, hex_frame("02 7C 04 0000803F"))

    asyncio.run(run())


def test_a_rate_with_no_name_keeps_the_input_checks(terminal):
    far, path = terminal
    opened = port.open_port(path, Line(250000))
    rates = []
    for baud in (None, 74880, 9600):
        if baud:
            opened.set_baud(baud)
        attributes = struct.unpack("11I", fcntl.ioctl(far, TCGETS2, bytes(44)))
        assert attributes[0] & termios.INPCK
        rates.append(attributes[10])
    opened.close()
    assert rates == [250000, 74880, 9600]


@pytest.mark.parametrize(
    ("asked", "taken", "is_refused"),
    [(230400, 9600, True), (4_000_000, 3_000_000, True), (115200, 115384, False), (9600, 0, False)],
)
def test_the_rate_is_read_back(terminal, monkeypatch, asked, taken, is_refused):
    opened, real = port.open_port(terminal[1], Line(1200)), fcntl.ioctl

    def ioctl(descriptor, call, *arguments):
        if call == TCGETS2:
            return struct.pack("11I", *[0] * 9, taken, taken)
        return real(descriptor, call, *arguments)

    def outcome():
        said = f"^cannot do {asked} baud; it runs at {taken} instead"
        return pytest.raises(BaudError, match=said) if is_refused else nullcontext()

    monkeypatch.setattr(fcntl, "ioctl", ioctl)
    with outcome():
        opened.set_baud(asked)
    opened.close()
    with outcome():
        port.open_port(terminal[1], Line(asked)).close()


def test_what_arrives_while_the_port_is_set_up_is_not_sent_back(terminal, monkeypatch):
    far, path = terminal
    assert termios.tcgetattr(far)[3] & termios.ECHO  # as on an adapter that was just plugged in
    set_up = port._serial

    def set_up_late(address, line):
        near = os.open(path, os.O_RDONLY | os.O_NOCTTY)
        os.write(far, b"sample\n")
        assert os.read(near, 99) == b"sample\n"
        os.close(near)
        return set_up(address, line)

    monkeypatch.setattr(port, "_serial", set_up_late)
    opened = port.open_port(path, Line(9600))
    opened.write(b"request")
    assert os.read(far, 99) == b"request"
    opened.close()


def test_a_port_in_use_keeps_its_settings(terminal):
    far, path = terminal
    with open(os.open(path, os.O_RDONLY | os.O_NOCTTY)) as other:
        fcntl.flock(other, fcntl.LOCK_EX)
        before = termios.tcgetattr(far)
        with pytest.raises(PortError, match="it is busy"):
            port.open_port(path, Line(9600))
        assert termios.tcgetattr(far) == before


def test_a_name_with_no_uart_behind_it_is_not_listed_and_is_explained(
    terminal, tmp_path, monkeypatch
):
    absent = terminal[1]
    for name, kind in ((os.path.basename(absent), "0\n"), ("ttyS1", "4\n")):
        (tmp_path / name).mkdir()
        (tmp_path / name / "type").write_text(kind)
    present = [str(tmp_path / "ttyS1"), str(tmp_path / "ttyUSB0")]
    found = list(map(list_ports_common.ListPortInfo, [absent, *present]))
    monkeypatch.setattr(list_ports, "comports", lambda: found)
    monkeypatch.setattr(port, "SYSFS_TERMINALS", str(tmp_path))
    assert [name for name, _ in port.list_ports()] == present

    def fail(_descriptor):
        raise termios.error(errno.EIO, "Input/output error")

    monkeypatch.setattr(termios, "tcgetattr", fail)
    with pytest.raises(PortError, match="no serial port behind that name"):
        port.open_port(absent, Line(9600))


def test_a_port_with_no_rs485_mode_says_so(terminal):
    with pytest.raises(PortError, match="`direction: rts`: it has no RS-485 mode"):
        port.open_port(terminal[1], Line(9600, direction="rts"))
    port.open_port(terminal[1], Line(9600)).close()  # it was let go


@pytest.mark.parametrize(
    ("direction", "supported", "flags"),
    [("rts", 0xFF, 0x23), ("rts_inverted", 0xFF, 0x25), ("rts_inverted", 0x23, None)],
)
def test_rs485_mode_is_set_and_read_back(terminal, monkeypatch, direction, supported, flags):
    kernel = [0x20 | 0x04, 3, 4, 0, 0, 0, 0, 0]  # the board's terminator and delays must stay
    real = fcntl.ioctl

    def ioctl(descriptor, call, *arguments):
        if call == TIOCSRS485:
            kernel[:] = struct.unpack("8I", arguments[0])
            kernel[0] &= supported
        elif call != TIOCGRS485:
            return real(descriptor, call, *arguments)
        return struct.pack("8I", *kernel)

    monkeypatch.setattr(fcntl, "ioctl", ioctl)
    if flags:
        port.open_port(terminal[1], Line(9600, direction=direction)).close()
        assert kernel[:3] == [flags, 3, 4]
    else:
        with pytest.raises(PortError, match="cannot use that RTS level"):
            port.open_port(terminal[1], Line(9600, direction=direction))


def test_only_an_adapter_with_a_serial_number_of_its_own_is_named_by_id(tmp_path, monkeypatch):
    adapters = [  # serial number, USB location, and the right folder
        ("A50285BI", "1-1", "by-id"),
        (None, "1-2", "by-path"),
        ("0001", "1-3", "by-path"),
        ("CLONE", "1-4", "by-path"),
        ("CLONE", "1-5", "by-path"),
        ("TWOPORTS", "1-6:1.0", "by-id"),
        ("TWOPORTS", "1-6:1.1", "by-id"),
    ]
    folders, found = (tmp_path / "by-id", tmp_path / "by-path"), []
    for number, (serial, location, _) in enumerate(adapters):
        found.append(info := list_ports_common.ListPortInfo(str(tmp_path / f"ttyUSB{number}")))
        info.serial_number, info.location = serial, location
        for folder in folders:
            folder.mkdir(exist_ok=True)
            (folder / str(number)).symlink_to(info.device)
    monkeypatch.setattr(list_ports, "comports", lambda: found)
    monkeypatch.setattr(port, "STABLE_FOLDERS", tuple(map(str, folders)))

    right = [str(tmp_path / folder / str(n)) for n, (_, _, folder) in enumerate(adapters)]
    assert [port.stable_name(info.device) for info in found] == right
    assert [name for name, _ in port.list_ports()] == sorted(right)
    assert port.stable_name(str(folders[0] / "1")) == right[1]
    assert port.stable_name(str(folders[1] / "0")) == str(folders[1] / "0")
