import { exception } from "../support/wire.ts";
import { nextId, onReplies, onRequests, RTU, TCP } from "./world/frames.ts";

/** The plainest relay: one connection, first come first served, and 0B at a timeout. Returns how it accepts a client. */
export function startRelay({ clock }, { timeoutMs }, framing, dial) {
  const queue = [];
  let line;
  let current;
  let cancelTimeout;
  let tx = 0;

  function sendNext() {
    while (queue[0]?.client.isClosed) queue.shift();
    if (current || queue.length === 0) return;
    if (!line || line.isClosed) open();
    current = queue.shift();
    tx = nextId(tx);
    line.send(framing.pack(tx, current.request.unit, current.request.pdu));
    cancelTimeout = clock.after(timeoutMs, fail);
  }

  function open() {
    line = dial();
    line.onData = onReplies(framing, (reply) => {
      if (current && reply.unit === current.request.unit && (framing === RTU || reply.tx === tx)) finish(reply.pdu);
    });
    line.onEnd = line.onReset = () => {
      line.close();
      fail();
    };
  }

  function fail() {
    if (current) finish(exception(current.request.pdu[0], 0x0b));
  }

  function finish(pdu) {
    cancelTimeout();
    current.client.send(TCP.pack(current.request.tx, current.request.unit, pdu));
    current = undefined;
    sendNext();
  }

  return (client) => {
    client.onData = onRequests(TCP, (request) => {
      queue.push({ client, request });
      sendNext();
    });
  };
}
