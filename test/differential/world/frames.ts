// Modbus TCP and RTU frames as `{ tx, unit, pdu }`, for functions 03, 06 and 16 and their exceptions.

export const wordAt = (bytes, offset) => (bytes[offset] << 8) | bytes[offset + 1];
export const isRead = (pdu) => pdu[0] <= 4;
export const isException = (pdu) => pdu[0] >= 0x80;

const CRC_TABLE = Uint16Array.from({ length: 256 }, (_, byte) => {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = (crc >> 1) ^ (crc & 1 ? 0xa001 : 0);
  return crc;
});

function crcOf(bytes, start, end) {
  let crc = 0xffff;
  for (let i = start; i < end; i++) crc = (crc >> 8) ^ CRC_TABLE[(crc ^ bytes[i]) & 0xff];
  return crc;
}

export const TCP = {
  pack(tx, unit, pdu) {
    const bytes = [tx >> 8, tx & 0xff, 0, 0, 0, pdu.length + 1, unit];
    for (let i = 0; i < pdu.length; i++) bytes.push(pdu[i]);
    return bytes;
  },
  unpack: (bytes, size) => ({ tx: wordAt(bytes, 0), unit: bytes[6], pdu: bytes.slice(7, size) }),
  requestSize: (bytes) => (bytes.length < 6 ? Infinity : 6 + wordAt(bytes, 4)),
  replySize: (bytes) => TCP.requestSize(bytes),
};

export const RTU = {
  pack(_tx, unit, pdu) {
    const bytes = [unit, ...pdu];
    const crc = crcOf(bytes, 0, bytes.length);
    bytes.push(crc & 0xff, crc >> 8);
    return bytes;
  },
  unpack(bytes, size) {
    if (crcOf(bytes, 0, size) !== 0) throw new Error("an RTU frame was sent with a wrong CRC");
    return { tx: 0, unit: bytes[0], pdu: bytes.slice(1, size - 2) };
  },
  requestSize: (bytes) => (bytes.length < 8 ? Infinity : bytes[1] === 16 ? 9 + bytes[6] : 8),
  replySize: (bytes) => (bytes.length < 5 ? Infinity : bytes[1] >= 0x80 ? 5 : bytes[1] <= 4 ? 5 + bytes[2] : 8),
};

function cutter(sizeOf, unpack, onFrame) {
  let held = [];
  return (chunk) => {
    held = held.length > 0 ? held.concat(chunk) : chunk;
    for (let size = sizeOf(held); size <= held.length; size = sizeOf(held)) {
      const frame = unpack(held, size);
      held = held.slice(size);
      onFrame(frame);
    }
  };
}

/** Each returns a function to feed chunks to. */
export const onRequests = (framing, onFrame) => cutter(framing.requestSize, framing.unpack, onFrame);
export const onReplies = (framing, onFrame) => cutter(framing.replySize, framing.unpack, onFrame);

/** Clients and the relay use the ids that every device takes. */
export const nextId = (tx) => (tx % 255) + 1;
