"""pymodbus as a PLC with units 1 to 3: plc.py PORT socket|rtu|ascii|udp, PORT tls FILES, or PATH rtu|ascii.

Prints a JSON line for each request."""

import asyncio
import json
import ssl
import sys

from pymodbus import FramerType, ModbusDeviceIdentification
from pymodbus.server import ModbusSerialServer, ModbusTcpServer, ModbusTlsServer, ModbusUdpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from tls_context import tls_context


def device(unit):
    # The same contents as described in peers.ts.
    registers = [unit * 10000 + address for address in range(1000)] + [0] * 1000
    registers[1072] = 0x1234
    registers[1080:1082] = registers[1090:1092] = [0x5678, 0x1234]
    bits = [address % 3 == 0 for address in range(2000)]
    tables = [(bits, DataType.BITS)] * 2 + [(registers, DataType.REGISTERS)] * 2
    return SimDevice(unit, tuple([SimData(0, values=list(values), datatype=kind)] for values, kind in tables))


def trace(sending, pdu):
    if not sending:
        print(json.dumps({"unit": pdu.dev_id, "fc": pdu.function_code, "address": pdu.address, "count": pdu.count}))
    return pdu


async def main(port, framer, tls=None):
    names = {"VendorName": "Acme", "ProductCode": "PLC-1", "MajorMinorRevision": "2.5"}
    is_tcp = port.isdigit()
    where = {"address": ("127.0.0.1", int(port))} if is_tcp else {"port": port, "baudrate": 9600}
    secure = {"sslctx": tls_context(ssl.PROTOCOL_TLS_SERVER, **json.loads(tls))} if tls else {}
    kind = ModbusTlsServer if tls else ModbusTcpServer if is_tcp else ModbusSerialServer
    if framer == "udp":
        kind, framer = ModbusUdpServer, "socket"
    server = kind(
        [device(unit) for unit in (1, 2, 3)],
        **where,
        framer=FramerType(framer),
        identity=ModbusDeviceIdentification(info_name=names),
        trace_pdu=trace,
        **secure,
    )
    await server.serve_forever(background=True)
    print("ready")
    await server.serving


asyncio.run(main(*sys.argv[1:]))
