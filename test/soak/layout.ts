// The registers of every soak PLC, laid out so that a reply gives away its device, its age and its tags.

export const UNITS = [1, 2];
/** When the PLC answered, in ticks that wrap at 16 bits. */
export const CLOCK = 0;
export const TICK_MS = 10;
/** Up to `SLOTS`, the other registers are constants. Reloads tag and untag `SWITCHED`. */
export const [BCD16, WORDS, SWITCHED] = [2, 4, 6];
/** uint32 tags that all clients write. Each value written is a serial number that is used once in the run. */
export const SLOTS = [8, 10, 12, 14];
export const END = 16;

export const GLOBAL_TAGS = [
  { address: BCD16 },
  { address: WORDS, width: 32 },
  ...SLOTS.map((address) => ({ address, width: 32, format: "uint32" })),
];

/** Differs for every device, unit and address, and always from its own BCD form. */
export const constant = (device, unit, address) => 1000 + device.id * 100 + unit * 10 + address;

export const toBcd = (value) => Number.parseInt(String(value), 16);
/** NaN unless every digit is decimal. */
export const fromBcd = (raw) => (/^\d+$/.test(raw.toString(16)) ? Number(raw.toString(16)) : Number.NaN);
