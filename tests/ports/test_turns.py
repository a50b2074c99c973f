import asyncio

from bridge.model.line import Line
from harness.virtual_line import VirtualLine


def turns_taken(*users):
    """Each user is a name, whether it is urgent, and how many turns of one second it takes."""
    wire, order = VirtualLine(Line(9600), []), []

    async def use(name, urgent, count):
        for _ in range(count):
            await wire.bus.turns.acquire(urgent=urgent)
            order.append(name)
            await asyncio.sleep(1)
            wire.bus.turns.release()

    async def use_all():
        await asyncio.gather(*(use(*user) for user in users))

    wire.run(use_all())
    return "".join(order)


def test_endless_commands_to_two_devices_leave_turns_for_each_poll():
    order = turns_taken(("A", True, 30), ("B", True, 30), ("x", False, 5), ("y", False, 5))
    *waits, _ = order.split("xy")
    assert len(waits) == 5
    assert all(5 <= len(commands) <= 8 for commands in waits)


def test_one_command_to_each_of_many_devices_stays_ahead_of_the_polls():
    order = turns_taken(("x", False, 2), ("y", False, 1), *[("A", True, 1)] * 10)
    assert order == "x" + "A" * 10 + "yx"
