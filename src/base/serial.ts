import { joinHostPort } from "./address.ts";

export interface SerialSettings {
  readonly path: string;
  readonly baud: number;
  /** Data bits, parity and stop bits, such as `8N1`. */
  readonly mode: string;
  /** The kernel switches the driver's direction. */
  readonly rs485: boolean;
  /** The adapter repeats what is sent. */
  readonly echo: boolean;
}

export const SERIAL_DEFAULTS = { baud: 9600, mode: "8N1", rs485: false, echo: false } as const;
export const BAUD = { least: 50, most: 12_000_000 };
export const SERIAL_MODE = /^[78][NEOneo][12]$/;

/** The time of one character, with its start bit. */
export function characterMs({ baud, mode }: SerialSettings): number {
  const bits = 1 + Number(mode[0]) + Number(mode[1] !== "N") + Number(mode[2]);
  return (1000 * bits) / baud;
}

/**
 * The silence between frames. MODBUS over Serial Line V1.02, section 2.5.1, counts 11 bits to a character whatever the
 * mode, and fixes the gap above 19,200 baud.
 */
export function frameGapMs(serial: SerialSettings): number {
  return Math.max(1.75, 3.5 * Math.max(characterMs(serial), 11_000 / serial.baud));
}

/** Bytes reach us in bursts, from a UART's buffer or over USB, so only this much silence surely ends a frame. */
export function sureSilenceMs(serial: SerialSettings): number {
  return 100 + 64 * characterMs(serial);
}

/** Starts the reason for which a port cannot be opened, where other settings might do. */
export const REFUSES_SETTING = "the port refuses";

/** Where a line leads, for people. On a serial port `host` is the path, and `port` is 0. */
export function describeLine({ host, port }: { host: string; port: number }): string {
  return port === 0 ? host : joinHostPort(host, port);
}
