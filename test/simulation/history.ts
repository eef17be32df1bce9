// What a run leaves behind: all that crossed a socket, and when. The world writes it, and the checker sees no more.

/** `step` orders what happens within one millisecond. `epoch` is the index of the config in force. */
export type Moment = { ms: number; step: number; epoch: number };
export type Frame = { tx: number; unit: number; pdu: number[] };

/** `sent` is when the proxy first offered the bytes to the socket, and `written` when the socket took the last. */
export type Sent = Frame & { sent: Moment; written?: Moment };

export type Request = Frame & {
  client: ClientRecord;
  index: number;
  /** Its first and its last byte reached the proxy's socket, which may be paused. */
  began?: Moment;
  arrived?: Moment;
  /** When the last byte really came, which is earlier if the proxy was stalled. */
  arrivedMs?: number;
  /** The proxy counted it in the client's `pdusForwarded`. Under back-pressure that is later than `arrived`. */
  taken?: Moment;
  /** Its client stopped waiting for it. */
  gaveUp?: Moment;
};

export type ClientRecord = {
  name: string;
  address: string;
  port: number;
  opened: Moment;
  requests: Request[];
  replies: Sent[];
  /** It sent FIN, or bytes that are no frame. */
  finished?: Moment;
  /** The same, if it was a FIN and the proxy was reading. */
  fin?: Moment;
  reset?: Moment;
  closed?: Moment;
  /** For how long its socket had taken none of the bytes on offer: at worst, and when it closed. */
  longestStallMs: number;
  stalledAtCloseMs?: number;
};

/** One attempt to connect to a PLC, and the connection if it came to one. */
export type Connection = {
  name: string;
  host: string;
  dialed: Moment;
  opened?: Moment;
  /** The attempt failed or was given up, or the proxy's socket closed. */
  closed?: Moment;
  hungUp?: boolean;
  /** From here on, the bytes from the PLC are out of step with its frames. */
  spoiled?: Moment;
  /** The last bytes from the PLC were only the start of a frame. */
  midFrame?: boolean;
  /** Each time that they were. */
  splits: Moment[];
};

/** One request from the proxy to a PLC. */
export type Exchange = Sent & {
  connection: Connection;
  executed?: Moment;
  /** The PLC's true reply, whether or not it was ever sent. */
  answer?: number[];
  /** The last byte of that reply reached the proxy. */
  replied?: Moment;
  /** How long before that it had been in the socket, while the proxy was stalled. */
  waitedMs?: number;
  /** Other frames that came under its ids. */
  strays?: { pdu: number[]; at: Moment }[];
};

export class History {
  /** Each config file that came into force. The last has no PLCs: it is the shutdown. */
  epochs = [];
  clients: ClientRecord[] = [];
  connections: Connection[] = [];
  exchanges: Exchange[] = [];
  /** When the proxy's process did not run. */
  stalls: { fromMs: number; toMs: number }[] = [];
  /** When it was told to stop. The epochs after that are the steps of the shutdown. */
  stopping: Moment | undefined;
  /** Each time that the service said it had stopped. */
  stops: Moment[] = [];
  /** What the proxy threw, and bytes of its own that were no frame. */
  mishaps: string[] = [];
  /** What it still held at the end, by name. */
  leftovers: Record<string, number> = {};
  /** The faults and the proxy's log, for people. The checker reads neither. */
  notes: { at: Moment; text: string }[] = [];
}
