// How write rules join, which entries' rules hold for a queued write, and what the log says of a refusal.
import { expect, test } from "bun:test";
import { plcEntry, Rig } from "../support/rig.ts";
import { exception, writeCoil, writeRegister, writeRegisters } from "../support/wire.ts";

const coils = (address, count) => ({ table: "coil", address, count });

test.each([
  ["a rule inside another does not shorten it", [{ address: 0, count: 10 }, { address: 2 }], writeRegister(9, 1), true],
  ["a rule for coils does not lengthen one for registers", [{ address: 0 }, coils(1, 5)], writeRegister(1, 1), false],
  ["rules join across one for coils", [{ address: 0 }, coils(0, 1), { address: 1 }], writeRegisters(0, [1, 2]), true],
  ["a rule for all coils allows no vendor's function", [coils(0, 65_536)], [90, 0, 10], false],
  [
    "a rule allows no frame that is too long",
    [{ address: 0, count: 200 }],
    writeRegisters(0, new Array(124).fill(1)),
    false,
  ],
])("%s", (_, writeRules, pdu, passes) => {
  const rig = new Rig({ plc: { writeRules }, connection: { lenientFraming: true } });
  expect(rig.client().ask(pdu)).toEqual(passes ? rig.plc.answer(pdu) : exception(pdu[0], 1));
  expect(rig.plc.pdus).toEqual(passes ? [pdu] : []);
});

test.each([
  [{ writeRules: [] }, writeCoil(7, true), "may not write coils 7 to 7"],
  [{ writeRules: [] }, [90, 0, 10], "may not send this request of function 90"],
  [{ writeRules: [] }, [16, 0, 12, 0, 0, 0], "may not send this request of function 16"],
  [{ readOnly: true }, writeRegister(1, 1), "may only read"],
])("a refusal is logged: %#", (plc, pdu, message) => {
  const rig = new Rig({ plc });
  rig.client().ask(pdu);
  expect(rig.events("client.write_refused")).toMatchObject([{ message: `127.0.0.1 ${message}, and was refused` }]);
});

test.each([
  ["a readOnly entry for another unit stops a queued write to unit 255", 255, [1, 255], 1],
  ["a readOnly entry for another unit lets one to unit 1 go", 1, [1, 255], 2],
  ["no entry for its unit stops a queued write", 1, [255], 1],
])("a reload that brings %s", (_, unit, units, sent) => {
  const rig = new Rig();
  const writes = [writeRegister(1, 9), writeRegister(2, 9)];
  rig.plc.hold();
  rig.client().sendTo(unit, ...writes);
  rig.reload({ plcs: [plcEntry(0, { units }), plcEntry(0, { name: "meter", units: [2], readOnly: true })] });
  rig.plc.release();
  expect(rig.plc.pdus).toEqual(writes.slice(0, sent));
});

test.each([
  ["its unit's other entry becomes readOnly", [plcEntry(1, { port: 502, readOnly: true })], 1],
  ["its unit's other entry stays open", [plcEntry(1, { port: 502 })], 2],
  ["another unit's entry becomes readOnly", [plcEntry(1, { port: 502, units: [2], readOnly: true })], 2],
])("a write is queued on a port that is then removed, and %s", (_, plcs, sent) => {
  const rig = new Rig({ plcs: [plcEntry(0), plcEntry(1, { port: 502 })] });
  const writes = [writeRegister(1, 9), writeRegister(2, 9)];
  rig.plc.hold();
  rig.client().send(...writes);
  rig.reload({ plcs: [plcEntry(1, { port: 502 })] });
  rig.reload({ plcs });
  rig.plc.release();
  expect(rig.plc.pdus).toEqual(writes.slice(0, sent));
});

test("a write is stopped by a reload that both moves its port and takes its unit away", () => {
  const rig = new Rig();
  rig.plc.hold();
  rig.client().send(writeRegister(1, 9), writeRegister(2, 9));
  rig.reload({ plc: { listenPort: 5030, units: [2] } });
  rig.plc.release();
  expect(rig.plc.pdus).toEqual([writeRegister(1, 9)]);
});

test.each([{ readOnly: true }, { writeRules: [] }])(
  "under %j, lenientFraming forwards no oversized file read",
  (plc) => {
    const rig = new Rig({ plc, connection: { lenientFraming: true } });
    const reply = rig.client().ask([20, 255, ...new Array(255).fill(6)]);
    expect([reply.slice(0, 2), rig.plc.requests.length]).toEqual([exception(20, 1), 0]);
  },
);
