"""A table that is redrawn on a terminal, and printed now and then anywhere else."""

import asyncio
import os
import sys
from collections.abc import Callable

from rich.console import Console, RenderableType
from rich.live import Live

from bridge.support.waiting import is_set_within

REDRAW_EVERY = 0.25
REPRINT_EVERY = 2.0


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # rich would end the process at once


async def show(
    draw: Callable[[], RenderableType], stop: asyncio.Event, duration: float | None
) -> None:
    """Runs until `stop`. Sets it after `duration`, or when the terminal or the pipe is closed."""
    if duration is not None:
        asyncio.get_running_loop().call_later(duration, stop.set)
    console = _Console(markup=False, highlight=False, emoji=False)
    try:
        if console.is_terminal:
            with Live(draw(), console=console, auto_refresh=False) as live:
                # A closed terminal raises no error: rich takes it for a file, and writes nothing.
                while not await is_set_within(stop, REDRAW_EVERY) and console.is_terminal:
                    live.update(draw(), refresh=True)
        else:
            console.width = 100
            while not await is_set_within(stop, REPRINT_EVERY):
                console.print(draw())
            console.print(draw())
    except OSError:
        # The caller still has to stop in good order, so no later output may fail.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    stop.set()
