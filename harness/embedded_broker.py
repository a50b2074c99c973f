"""The demo's broker as a process, for machines with no Mosquitto. Its argument is the port."""

import asyncio
import sys

from bridge.cli.embedded_broker import embedded_broker


async def serve(port):
    async with embedded_broker(port):
        await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1])))
