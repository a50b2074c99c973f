"""When to listen on after a reply, to hear whether a second one comes.

Two instruments with one address both answer, and the first reply looks like any other. So does the
reply to a request that a second master sent before our port was open. Only a reply too many shows
either. Waiting for one each time would halve the speed of a bus, so we listen on

- after the first reply from each address, and the first after a rest;
- otherwise for a small share of the time; and
- for a whole timeout once a reply too many has come, until enough replies have come alone.
"""

LISTEN_ON = 0.1  # seconds, beyond the time that the first reply took
LISTEN_ON_SHARE = 0.01  # of a busy line's time
REST = 0.5  # after so long a silence, the line has time to spare
CHECKS_AFTER_DOUBLE = 3  # since one of the two replies can be lost


class AddressCheck:
    """Whether replies from one address can be believed."""

    def __init__(self) -> None:
        self.is_suspect = False  # a reply too many has come
        self.checks_due = 1  # replies that must come alone first

    def note_reply_too_many(self, *, is_double: bool) -> None:
        """`is_double` if it came while we listened on, which shows two instruments."""
        self.is_suspect = True
        self.checks_due = CHECKS_AFTER_DOUBLE if is_double else max(self.checks_due, 1)

    def passes(self, *, came_alone: bool) -> bool:
        """Take the result of listening on, and return whether the reply may be used."""
        if self.checks_due and came_alone:
            self.checks_due -= 1
        if not self.checks_due:
            self.is_suspect = False
        return not self.checks_due


class ListeningOn:
    """Shares out one line's time for listening on."""

    def __init__(self) -> None:
        self.silence_before = 0.0  # the current request
        self.may_have_missed_request = True  # of a second master, while the port was closed
        self._next_check_at = 0.0

    def seconds(
        self, address: AddressCheck, reply_took: float, timeout: float, now: float
    ) -> float:
        if address.is_suspect:
            return timeout
        if self.may_have_missed_request:
            wait, self.may_have_missed_request = timeout / 2, False
        elif address.checks_due or self.silence_before >= REST or now >= self._next_check_at:
            wait = min(reply_took + LISTEN_ON, timeout)
        else:
            return 0
        self._next_check_at = now + wait / LISTEN_ON_SHARE
        return wait
