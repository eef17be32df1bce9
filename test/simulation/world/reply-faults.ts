// What may happen to a reply on its way. Only faults that a proxy can detect belong here: Modbus TCP has no checksum,
// so a changed data byte, or a stranger's reply with the right ids and size, would fool any client as well.
import { registers } from "../../support/wire.ts";
import { hasWrongSize } from "./answers.ts";
import { crc } from "./framing.ts";

const EVERY_KIND = [
  ...["delay", "lost_request", "lost_reply", "exception", "split", "truncate", "stop_reading", "odd_size", "odd_echo"],
  ...["hang_up_before", "hang_up_after", "hang_up_idle", "slow_connect", "no_free_connection"],
];
const ON_TCP = ["pad", "junk", "overdeclare", "leak", "duplicate", "exception_length"];

/** What each kind of device can get wrong. Where replies are matched by order, ids can give nothing away. */
export const FAULTS = {
  exact: [...EVERY_KIND, ...ON_TCP, "late_duplicate", "wrong_transaction", "wrong_unit"],
  orderly: [...EVERY_KIND, ...ON_TCP],
  sloppy: [...EVERY_KIND, ...ON_TCP],
  serial: [...EVERY_KIND, "bad_crc", "zeros"],
};

/** Where frames are cut by function code, these are junk like any other. */
export const NEED_LENGTH_FIELD = ["pad", "overdeclare"];

/** The functions whose replies have a size that follows from the request. */
const SIZED = [1, 2, 3, 4, 5, 6, 15, 16, 22, 23];

export function sendReply(device, line, exchange) {
  const { random, profile, world } = device;
  const { answer } = exchange;
  const isAlias = exchange.unit === 0 || exchange.unit === 255;
  const ownUnit = isAlias ? (profile.ownUnit ?? exchange.unit) : exchange.unit;
  const [tx, unit] = profile.kind === "sloppy" ? [0, 9] : [exchange.tx, ownUnit];
  const { frame } = line.framing;
  const isException = answer[0] >= 0x80;
  const sized = SIZED.includes(exchange.pdu[0]) && !hasWrongSize(exchange.pdu);
  const isOddSize = [3, 4, 23].includes(answer[0]) && answer[1] !== exchange.pdu[4] * 2;
  const forged = () => answer.map((byte, i) => (i < 2 ? byte : byte ^ 0x11));

  // On a serial line, a late odd reply of just the size that the open request calls for cannot be told from its own.
  const open =
    line.serial && world.history.exchanges.findLast(({ connection }) => connection.host === profile.host).pdu;
  if (open && open[0] === answer[0] && answer[1] === open[4] * 2 && isOddSize) return;

  if (device.suffers("wrong_transaction")) line.send(frame(tx ^ 0x8000, unit, forged()));
  if (!isAlias && device.suffers("wrong_unit")) line.send(frame(tx, 77, forged()));
  // No reply to a client holds 100 registers: they use 40, and none is more than four bytes wide.
  if (!hasWrongSize(exchange.pdu) && device.suffers("leak")) {
    const pdu = registers(random.list(100, (i) => i));
    line.send(frame(tx, unit, pdu), { onArrival: (at) => Object.assign(exchange, { strays: [{ pdu, at }] }) });
  }
  if (device.suffers("junk")) line.send([0x55, 0xaa, ...random.list(8, () => random.int(1, 255))], { spoils: true });

  // An odd reply goes to the client as it is, with whatever its length field takes in.
  const mayTrail = sized && !isOddSize;
  const padding = mayTrail && device.suffers("pad") ? random.list(random.int(1, 3), () => random.int(0, 255)) : [];
  const bytes = frame(tx, unit, [...answer, ...padding]);
  if (sized && profile.lengthField === "always 6") {
    device.note("wrong_length_field");
    bytes[5] = 6;
  }
  if (isException && padding.length > 0) {
    // An exception is taken as nine bytes, so padding that came any later would be junk.
    line.send(bytes, { completes: exchange, needsGap: true });
  } else if (isException && profile.lengthField !== "always 6" && device.suffers("exception_length")) {
    // With neither a length nor the right id, it looks like what is left when the frame before it was cut short.
    const needsGapBefore = profile.exceptionLength === 0 && tx !== exchange.tx;
    line.send(bytes.with(5, profile.exceptionLength), { completes: exchange, needsGapBefore });
  } else if (device.suffers("truncate")) {
    // Any further byte would be taken for the rest of the data, so none follows.
    line.send(bytes.slice(0, random.int(1, bytes.length - (line.serial ? 3 : 1))), { spoils: true });
    line.mute = true;
    if (random.chance(0.5)) line.hangUp();
  } else if (mayTrail && !isException && device.suffers("overdeclare")) {
    line.send(bytes.with(5, bytes[5] + 1), { completes: exchange, spoils: true });
  } else if (device.suffers("bad_crc")) {
    line.send(bytes.with(-1, bytes.at(-1) ^ 1), { spoils: true });
  } else if (device.suffers("duplicate")) {
    line.send([...bytes, ...bytes], { completes: exchange });
  } else if (sized && device.suffers("zeros")) {
    const zeros = () => random.list(random.int(0, 2), () => 0);
    sendInPieces(device, line, [...zeros(), ...bytes], { completes: exchange });
    line.send([0, ...zeros()], { gapMs: random.pick([0, 0, 1, 10]) });
  } else {
    sendInPieces(device, line, bytes, { completes: exchange, needsGap: line.serial && !sized && !isException });
    if (device.suffers("late_duplicate")) world.after(device.lateMs(), () => line.send(bytes));
  }
}

function sendInPieces(device, line, bytes, marks) {
  const { random } = device;
  let sent = 0;
  let gapMs = 0;
  if (device.suffers("split")) {
    for (let cut = random.int(1, bytes.length - 1); cut < bytes.length; cut += random.int(1, bytes.length)) {
      // A pause where the CRC happens to agree is all that the end of an RTU frame is.
      if (line.serial && crc(bytes.slice(bytes.findIndex(Boolean), cut)) * crc(bytes.slice(0, cut)) === 0) continue;
      line.send(bytes.slice(sent, cut), { gapMs, partial: true });
      sent = cut;
      gapMs = random.chance(0.05) ? device.lateMs() + 1 : random.int(1, 3);
    }
  }
  line.send(bytes.slice(sent), { gapMs, ...marks });
}
