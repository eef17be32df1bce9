import { expect, test } from "bun:test";
import { Rig } from "../support/rig.ts";
import { gatewayRig } from "../support/traffic.ts";
import { exception, read, rtuFrame } from "../support/wire.ts";

const beating = (connection = {}, keepalive = {}) => ({
  connection: { ...connection, keepalive: { backendHeartbeatIdleMs: 1000, ...keepalive } },
});

test.each([
  ["keepalive is off", beating({}, { enabled: false })],
  ["idleCloseMs is set", beating({ idleCloseMs: 5000 })],
])("there is no heartbeat where %s", (_, config) => {
  const rig = new Rig(config);
  rig.client().send([0x11]);
  rig.advance(10_000);
  expect(rig.plc.requests).toHaveLength(1);
});

test("its timer does not outlive a shutdown", () => {
  const rig = new Rig(beating());
  rig.stop();
  expect(rig.clock.timers).toEqual([]);
});

test("none goes while a request is open, nor dials a PLC that is down", () => {
  const rig = new Rig(beating({ pipelineDepth: 2 }));
  rig.plc.hold();
  rig.client().send(read(5));
  rig.advance(2999);
  expect(rig.plc.pdus).toEqual([read(5)]);
  const dials = (config) => {
    const down = new Rig(config);
    down.plc.switchOff();
    down.advance(20_000);
    return down.plc.dialTimes;
  };
  expect(dials(beating())).toEqual(dials({}));
});

test("it keeps requestGapMs", () => {
  const rig = new Rig(beating({ requestGapMs: 1500 }));
  rig.advance(4000);
  expect(rig.plc.requests.map(({ at }) => at)).toEqual([1000, 2500, 4000]);
});

test("on RTU, it does not ask what would look like a missing reply", () => {
  const rig = gatewayRig("rtu", beating());
  rig.client().send(read(7));
  rig.advance(100);
  rig.ignores = () => true;
  rig.client().send(read(7));
  rig.advance(4000);
  expect(rig.plc.requests.slice(2)).toMatchObject([{ at: 4100, pdu: read(0, 2) }]);
});

test("on RTU, an exception to its resync read may be the late reply, and does not cost the connection", () => {
  const rig = gatewayRig("rtu", beating());
  rig.ignores = () => true;
  rig.client().send(read(7));
  rig.advance(4000);
  rig.plc.sendRaw(rtuFrame(1, exception(3, 2)));
  expect([rig.plc.pdus, rig.plc.sockets.length]).toEqual([[read(7), read(0, 2)], 1]);
});

test("a gateway's own 0B to it costs neither the connection nor the unit its standing", () => {
  const rig = gatewayRig("0B", beating(), 0);
  rig.ignores = () => true;
  rig.advance(4500);
  rig.ignores = ({ unit }) => unit === 1;
  rig.client().sendTo(2, read(0));
  rig.client().send(read(1));
  expect([rig.plc.sockets.length, rig.backend.suspendedUnits]).toEqual([1, []]);
});

test("its answer shows that a unit is there, but is not a client being answered", () => {
  const rig = gatewayRig("tcp", beating(), 0);
  rig.ignores = ({ pdu }) => pdu[2] === 9;
  const client = rig.client();
  for (let i = 0; i < 4; i++) {
    rig.advance(1500);
    expect(client.ask(read(9))).toBeUndefined();
    rig.advance(3000);
  }
  client.sendTo(2, read(0)).send(read(1));
  expect(rig.events("multiplex.unit.suspended")).toEqual([]);
});

test("its silence counts against a device that has answered something else", () => {
  const rig = new Rig(beating());
  rig.client().send(read(5));
  rig.plc.hold();
  rig.advance(12_000);
  expect(rig.events("device.disappeared")).toHaveLength(1);
});
