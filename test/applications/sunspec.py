"""sunspec.py PORT [SECONDS]: pysunspec2's Modbus client, for driven-client.ts.

Its transaction id is always 0, and it waits 2 s. It keeps its socket after a timeout or an exception, and connects
again only once the connection has ended.
"""

import sys

from sunspec2.modbus.modbus import ModbusClientError, ModbusClientException, ModbusClientTCP


def ask(client, address, value=None):
    try:
        if not client.is_connected():
            client.connect()
        if value is None:
            return int.from_bytes(client.read(address, 1), "big")
        client.write(address, value.to_bytes(2, "big"))
        return "ok"
    except (ModbusClientError, OSError) as error:
        # pysunspec2 calls the end of the connection a timeout too, so only the cause tells them apart.
        timed_out = isinstance(error.__context__ or error, TimeoutError)
        if not timed_out and not isinstance(error, ModbusClientException):
            client.disconnect()
        return error


def main(port, timeout=None):
    client = ModbusClientTCP(ipaddr="127.0.0.1", ipport=port, timeout=timeout)
    client.connect()
    print("ready")
    for line in sys.stdin:
        print(ask(client, *map(int, line.split())))


main(*map(int, sys.argv[1:]))
