"""home_assistant.py PORT [SECONDS]: pymodbus as Home Assistant's modbus integration calls it, for driven-client.ts.

It connects once and leaves retrying and reconnecting to pymodbus.
"""

import asyncio
import sys

from pymodbus import FramerType
from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException


async def ask(client, address, value=None):
    try:
        if value is None:
            reply = await client.read_holding_registers(address, count=1, device_id=1)
        else:
            reply = await client.write_register(address, value=value, device_id=1)
    except ModbusException as error:
        return error
    if reply.isError():
        return f"exception {reply.exception_code}"
    return reply.registers[0] if value is None else "ok"


async def main(port, timeout=3):
    client = AsyncModbusTcpClient(host="127.0.0.1", port=port, framer=FramerType.SOCKET, timeout=timeout, retries=3)
    if not await client.connect():
        sys.exit("cannot connect")
    print("ready")
    # The loop must run between polls, as that is when pymodbus reconnects.
    while line := await asyncio.to_thread(sys.stdin.readline):
        print(await ask(client, *map(int, line.split())))


asyncio.run(main(*map(int, sys.argv[1:])))
