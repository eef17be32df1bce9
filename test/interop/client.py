"""pymodbus as a client: client.py PORT socket|rtu. Takes [method, arguments] a line, and prints each reply as JSON."""

import json
import sys

from pymodbus import FramerType
from pymodbus.client import ModbusTcpClient

FIELDS = ("dev_id", "exception_code", "registers", "bits", "information", "and_mask", "or_mask")

# No retries: one would hide a reply that went missing.
with ModbusTcpClient("127.0.0.1", port=int(sys.argv[1]), framer=FramerType(sys.argv[2]), retries=0) as client:
    for line in sys.stdin:
        method, arguments = json.loads(line)
        reply = getattr(client, method)(**arguments)
        print(json.dumps({name: getattr(reply, name, None) for name in FIELDS}, default=bytes.decode))
