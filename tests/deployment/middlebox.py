"""What a hospital puts in the way: `middlebox.py LISTEN TARGET [NAME LOGIN]`.

It forwards TCP to TARGET and nowhere else. With NAME it is an HTTP proxy, which wants LOGIN and
allows a tunnel to NAME alone.
"""

import asyncio
import base64
import sys
from contextlib import suppress


async def copy(reader, writer):
    with suppress(OSError):
        while data := await reader.read(65536):
            writer.write(data)
            await writer.drain()
    writer.close()


async def objection(reader):
    name, login = (word.encode() for word in as_proxy)
    request = await reader.readuntil(b"\r\n\r\n")
    if base64.b64encode(login) not in request:
        return 407
    return None if request.split()[:2] == [b"CONNECT", name] else 403


async def connect(reader, writer):
    status = await objection(reader) if as_proxy else None
    if status is None:
        try:
            far_reader, far_writer = await asyncio.open_connection(*target.split(":"))
        except OSError:
            status = 502
    if as_proxy:
        writer.write(b"HTTP/1.1 %d Said the proxy\r\n\r\n" % (status or 200))
    if status is None:
        print("through", flush=True)
        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))
    writer.close()


async def main():
    async with await asyncio.start_server(connect, *listen.split(":")) as server:
        print("ready", flush=True)
        await server.serve_forever()


if __name__ == "__main__":
    listen, target, *as_proxy = sys.argv[1:]
    asyncio.run(main())
