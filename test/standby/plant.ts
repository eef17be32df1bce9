// Run in namespaces: `device ADDRESS` is a PLC that takes one connection, and `client ADDRESS poll|write` asks the
// gateways without end. Each prints a JSON line for what it sees.
import net from "node:net";
import { adu, frameReader, Memory, read, writeRegister } from "../support/wire.ts";

const [role, host, job] = process.argv.slice(2);
const say = (line) => console.log(JSON.stringify({ at: Date.now(), ...line }));
/** As most devices with one connection do, it gives that up once it has been idle for a while. */
const IDLE_MS = 3000;

function device() {
  const memory = new Memory();
  let current;
  const accept = (socket) => {
    socket.on("error", () => {});
    if (current && !current.destroyed) return socket.resetAndDestroy();
    current = socket.setTimeout(IDLE_MS, () => socket.destroy());
    const cut = frameReader();
    socket.on("data", (chunk) => {
      for (const { tx, unit, pdu } of cut(chunk)) {
        if (pdu[0] === 6) say({ landed: pdu[3] * 256 + pdu[4] });
        socket.write(Buffer.from(adu(tx, unit, memory.answer(pdu))));
      }
    });
  };
  net.createServer(accept).listen(502, host, () => say({ ready: true }));
}

/** A write is never retried: the next has a new value. */
async function client() {
  for (let value = 1; ; await Bun.sleep(100)) {
    const socket = net.connect(502, host).on("error", () => {});
    const cut = frameReader();
    let onReply = () => {};
    socket.on("data", (chunk) => cut(chunk).forEach(onReply));
    socket.on("close", () => onReply());
    for (; !socket.destroyed; await Bun.sleep(job === "write" ? 100 : 10)) {
      const askedAt = Date.now();
      const pdu = job === "write" ? writeRegister(0, value++) : read(0);
      const answered = new Promise((resolve) => {
        onReply = resolve;
        setTimeout(resolve, 1000);
      });
      socket.write(Buffer.from(adu(1, 1, pdu)));
      const reply = await answered;
      if (!reply) socket.destroy();
      else if (reply.pdu[0] === pdu[0]) say({ askedAt, value: reply.pdu.at(-2) * 256 + reply.pdu.at(-1) });
    }
  }
}

if (role === "device") device();
else await client();
