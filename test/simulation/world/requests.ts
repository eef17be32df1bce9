import { maskWrite, read, readWrite, word, writeCoil, writeRegister, writeRegisters } from "../../support/wire.ts";

/** Clients, tags and ranges all keep to this many addresses, so that they meet often. */
export const SPAN = 40;

/** Makes up what clients ask. No two writes of a run are alike, so each can be followed to the PLC by its bytes. */
export class Requests {
  serial = 0;
  coilWrites = new Set();

  constructor({ base, units, writeShare }, random) {
    this.base = base;
    this.units = units;
    this.writeShare = writeShare;
    /** What most clients poll, which is what makes for hits and shared reads. */
    this.favourites = random.list(random.int(1, 6), () => ({ unit: random.pick(units), pdu: this.read(random) }));
  }

  next(random) {
    const favourite = random.pick(this.favourites);
    const unit = random.chance(0.7) ? favourite.unit : random.pick(this.units);
    if (random.chance(this.writeShare)) {
      return { unit: random.chance(0.1) ? 0 : unit, pdu: this.write(random, favourite.pdu) };
    }
    if (random.chance(0.04)) return { unit, pdu: this.oddity(random) };
    return random.chance(0.7) ? favourite : { unit, pdu: this.read(random) };
  }

  /** Reads that can seldom share a round trip, which is what fills a queue. */
  scan(random) {
    return { unit: random.pick([1, 2, 3]), pdu: this.read(random) };
  }

  read(random) {
    const fc = random.pick([1, 2, 3, 3, 3, 3, 4]);
    const quantity = random.int(1, fc <= 2 ? 24 : 10);
    return read(this.base + random.int(0, SPAN - quantity), quantity, fc);
  }

  /** Half of them land on or right beside a read that is being polled. */
  write(random, polled) {
    const quantity = random.int(1, 4);
    const near = polled[1] * 256 + polled[2] - this.base + random.int(-quantity, polled[4]);
    const offset = random.chance(0.5) ? near : random.int(0, SPAN);
    const address = this.base + Math.max(0, Math.min(SPAN - quantity, offset));
    // From 3000 on, no value is the BCD of another. From 0xA000 on, BCD cannot hold it.
    const unique = (random.chance(0.08) ? 0xa000 : 3000) + ++this.serial;
    const values = random.list(quantity, (i) => (i === 0 ? unique : random.int(0, random.pick([1525, 1600, 11_000]))));
    const fc = random.pick([5, 6, 6, 6, 15, 16, 16, 22, 23, 65]);
    // As for registers that are four bytes wide.
    if (fc === 16 && quantity > 1 && random.chance(0.15)) return writeRegisters(address, values).with(4, 1);
    if (fc === 16) return writeRegisters(address, values);
    if (fc === 22) return maskWrite(address, unique, random.int(0, 0xffff));
    if (fc === 23) return readWrite(this.base + random.int(0, SPAN - 4), random.int(1, 4), address, values);
    if (fc === 65) {
      const data = random.list(random.chance(0.05) ? random.pick([250, 300, 2037]) : 0, () => random.int(0, 255));
      return [random.pick([65, 100]), 2, ...word(unique), ...data];
    }
    if (fc === 6) return writeRegister(address, unique);

    const bits = random.int(0, 2 ** quantity - 1);
    const pdu = fc === 5 ? writeCoil(address, bits & 1) : [...read(address, quantity, 15), 1, bits];
    if (this.coilWrites.has(pdu.join())) return writeRegister(address, unique);
    this.coilWrites.add(pdu.join());
    return pdu;
  }

  /** Sizes that contradict their function, quantities that are the PLC's to refuse, and rare functions that read. */
  oddity(random) {
    const { base } = this;
    const unique = 3000 + ++this.serial;
    return random.pick([
      [...read(base), ...word(unique)],
      [3, ...word(unique), 0],
      [6, ...word(unique)],
      [...writeRegister(base + 1, unique), 0, 1],
      writeRegisters(base, [unique, 2]).with(4, 3).slice(0, -1),
      writeRegisters(base, [unique, 2]).with(5, 2),
      read(base + 3, 0),
      read(base, 126),
      read(base, 2001, 1),
      [7],
      [17],
    ]);
  }
}
