"""`decode`: a recording, or a log of one, as JSON lines or CSV."""

import re
import sys
import tempfile
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cache, partial
from itertools import chain, islice

import orjson

from bridge.cli import csv_output, drivers
from bridge.cli.saved_logs import AS_IT_IS, Form, Skipped, best_form
from bridge.drivers import DRIVERS
from bridge.model.errors import BridgeError, UsageError
from bridge.model.payloads import sample_fields
from bridge.model.ranges import RangeCheck
from bridge.model.readings import Json
from bridge.profiles.catalog import DriverKind

CHUNK = 65536
MAX_START = 4 * CHUNK  # how much of a file may decide its form
# The table of `watch --driver`, and our own JSON and CSV.
_VALUES = re.compile(rb'Reading +Value +Unit|^\{"\w+":|^\w[\w,]*,quality\r?$', re.MULTILINE)


def decode(args: Namespace) -> int:
    driver = drivers.named(args.driver)
    explaining = drivers.observed(driver, explain=args.explain)
    file = _chunks(args.file)
    # On a live pipe, --explain must not wait for a sample, which may never come.
    start, form = _start_and_form(file, driver, 1 if args.explain else MAX_START)
    if form is not AS_IT_IS:
        print(f"The bytes do not decode as they are. Assumed: {form}.", file=sys.stderr)
    skipped = Skipped()
    chunks = form.read(chain([start], file), skipped)
    if args.explain:  # byte by byte, so that each sample is printed after its explanation
        chunks = (bytes([byte]) for chunk in chunks for byte in chunk)

    rejected: Counter[str] = Counter()
    describe = cache(partial(driver.reading, options=driver.Options()))
    samples = map(RangeCheck(describe).apply, explaining.decode(chunks, rejected))
    write = _write_csv if args.format == "csv" else _write_json
    count = write(sample_fields(sample, describe) for sample in samples)
    sys.stdout.flush()

    reasons = ", ".join(f"{reason} {number}" for reason, number in sorted(rejected.items()))
    print(f"samples: {count}; rejected: {reasons or 'nothing'}", file=sys.stderr)
    if skipped.count:
        text = f"lines in another form: {skipped.count} left out, the first is line {skipped.first}"
        print(text, file=sys.stderr)
    if not count:
        raise BridgeError(f"Nothing decodes as {driver.name}. {_cause(start, driver)}")
    return 0


def _start_and_form(file: Iterator[bytes], driver: DriverKind, limit: int) -> tuple[bytes, Form]:
    """Reads only until a sample shows the form, since a live pipe may be slow."""
    start, tried = b"", 0
    for chunk in file:
        start += chunk
        if len(start) > tried * 1.1:  # each try decodes all of it, so wait for a tenth more
            if form := _form_of(start, driver):
                return start, form
            tried = len(start)
        if len(start) >= limit:
            break
    form = _form_of(start, driver) if len(start) > tried else None
    return start, form or AS_IT_IS


def _form_of(start: bytes, driver: DriverKind) -> Form | None:
    def samples_in(chunks: Iterable[bytes]) -> int:
        """Only those with a value, since a loose pattern makes a null sample of any line."""
        samples = driver.decode(islice(chunks, len(start)), Counter())  # a dump may repeat for ever
        return sum(any(value is not None for value in s.values.values()) for s in samples)

    return best_form(start, samples_in)


def _cause(start: bytes, driver: DriverKind) -> str:
    if not start.strip():
        return "The file is empty."
    if _VALUES.search(start.replace(b"\0", b"")):
        return "The file holds values, not an instrument's bytes. `watch --record` saves the bytes."
    for other in DRIVERS.values():
        if other is not driver and _form_of(start[: CHUNK // 4], other):
            return f"The file decodes with --driver {other.name}."
    if driver.records_requests:
        advice = "The recording must have the requests as well as the replies. Modbus must be RTU."
    elif driver.name in DRIVERS:
        advice = "Check the driver, and the baud rate at which it was recorded."
    else:
        advice = "--explain shows where the profile's patterns stop fitting."
    return f"It was also read as hex, a hex dump, timestamped lines and `watch` output. {advice}"


def _write_json(samples: Iterable[Json]) -> int:
    count = 0
    for fields in samples:
        sys.stdout.buffer.write(orjson.dumps(fields) + b"\n")
        count += 1
    return count


def _write_csv(samples: Iterable[Json]) -> int:
    """The rows wait in a temporary file, since the last sample may still add a column."""
    keys: dict[str, object] = {}
    count = 0
    with tempfile.SpooledTemporaryFile(16 * 1024 * 1024) as rows:
        try:
            for fields in samples:
                keys |= fields
                rows.write(orjson.dumps(fields) + b"\n")
                count += 1
        finally:  # also at Ctrl-C, which is how a live pipe ends
            columns = [key for key in keys if key != csv_output.QUALITY]
            if count:
                csv_output.write_header(columns)
            rows.seek(0)
            for row in rows:
                csv_output.write_row(columns, orjson.loads(row))
    return count


def _chunks(name: str) -> Iterator[bytes]:
    try:
        with open(0 if name == "-" else name, "rb", buffering=0) as file:
            while chunk := file.read(CHUNK):
                yield chunk
                sys.stdout.flush()  # the next read may wait long, on a live pipe
    except BrokenPipeError:
        raise
    except OSError as error:
        raise UsageError(f"cannot read {name}: {error.strerror}") from None
