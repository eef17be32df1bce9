// Finds the units behind one address or on one serial port, by asking each for one register.
import { u8 } from "../base/bytes.ts";
import type { Environment } from "../base/io.ts";
import type { ConnectionSettings, LinkSettings } from "../base/line-settings.ts";
import { describeLine, REFUSES_SETTING, type SerialSettings } from "../base/serial.ts";
import { WRONG_IDS, WRONG_LENGTH } from "../framing/findings.ts";
import { Fc, isException } from "../modbus/protocol.ts";
import { isGatewayFailure } from "../modbus/reply.ts";
import { Probe } from "./probe.ts";

/** Commonest first. */
export const USUAL_BAUDS = [9600, 19_200, 38_400, 115_200, 57_600, 4800, 2400, 1200];
export const USUAL_MODES = { rtu: ["8N1", "8E1", "8O1", "8N2"], ascii: ["8N1", "7E1", "7O1", "7N2"] };
/** So many ids are tried under every setting of a port, before the others are tried under any. */
const FIRST_UNITS = 4;
/** A late reply lengthens the wait for the rest, up to this. */
const MAX_TIMEOUT_MS = 5000;

export interface FoundUnit {
  readonly unit: number;
  readonly baud?: number;
  readonly mode?: string;
  /** The code that it answered with, if not with data. */
  readonly exception: number | null;
  readonly roundTripMs: number;
}

export interface ScanOrder {
  readonly line: LinkSettings;
  /** On a serial port, the settings to try. */
  readonly ports: readonly SerialSettings[];
  readonly units: readonly number[];
  readonly address: number;
}

export interface ScanProgress {
  onAsking(unit: number, port: SerialSettings | undefined): void;
  onFound(found: FoundUnit): void;
}

export class Scan {
  readonly found = new Map<number, FoundUnit>();
  /** The settings that the device has turned out to need. */
  readonly needs: Partial<ConnectionSettings> = {};
  /** The first thing that came in place of a reply. */
  hint: string | null = null;
  isStopped = false;
  private probe: Probe | undefined;
  private timeoutMs: number;
  private refusal: string | undefined;
  private hasOpened = false;

  constructor(
    private readonly order: ScanOrder,
    private readonly environment: Omit<Environment, "log">,
    private readonly progress: ScanProgress,
  ) {
    this.timeoutMs = order.line.connection.backendRequestTimeoutMs;
  }

  /** Throws if the device or the port cannot be reached. */
  async run(): Promise<void> {
    const { ports, units } = this.order;
    if (ports.length === 0) return this.sweep(units, undefined);
    for (const port of ports) await this.sweep(units.slice(0, FIRST_UNITS), port);
    if (!this.hasOpened && this.refusal) throw new Error(this.refusal);
    const isProven = (port: SerialSettings): boolean =>
      [...this.found.values()].some(({ baud, mode }) => baud === port.baud && mode === port.mode);
    for (const port of ports)
      if (this.found.size === 0 || isProven(port)) await this.sweep(units.slice(FIRST_UNITS), port);
  }

  stop(): void {
    this.isStopped = true;
    this.probe?.close();
  }

  /** Asks each id that is not found yet. One that was given less time than a later reply took is asked again. */
  private async sweep(units: readonly number[], port: SerialSettings | undefined): Promise<void> {
    const waited = new Map<number, number>();
    const isOpen = (unit: number): boolean => !this.found.has(unit) && (waited.get(unit) ?? 0) < this.timeoutMs;
    const note = (unit: number, pdu: Uint8Array, tookMs: number): void => {
      waited.set(unit, Infinity);
      if (isGatewayFailure(pdu) || this.found.has(unit)) return;
      const exception = isException(pdu) ? u8(pdu, 1) : null;
      const found = {
        unit,
        ...(port && { baud: port.baud, mode: port.mode }),
        exception,
        roundTripMs: Math.round(tookMs),
      };
      this.found.set(unit, found);
      this.progress.onFound(found);
    };
    try {
      for (let unit = units.find(isOpen); unit !== undefined && !this.isStopped; unit = units.find(isOpen)) {
        this.probe ??= this.newProbe(port, note);
        this.progress.onAsking(unit, port);
        waited.set(unit, this.timeoutMs);
        const read = { unit, fc: Fc.readHoldingRegisters, address: this.order.address, quantity: 1 };
        const askedAt = this.environment.clock.now();
        const result = await this.probe.askTwice(read, this.timeoutMs);
        if (result.kind === "unreachable") {
          this.refusal = `cannot reach ${describeLine(this.order.line)}: ${result.why}`;
          if (port && result.why.startsWith(REFUSES_SETTING)) return;
          throw new Error(this.refusal);
        }
        this.hasOpened = true;
        if (result.kind === "reply") note(unit, result.pdu, result.receivedAt - askedAt);
        else if (this.adopt(result.heard)) waited.delete(unit);
        else this.hint ??= this.probe?.explain(result) ?? null;
      }
    } finally {
      this.dropProbe();
    }
  }

  /** Returns whether the finding calls for a setting that was not yet on. */
  private adopt(heard: unknown): boolean {
    const key = heard === WRONG_IDS ? "lenientReplies" : heard === WRONG_LENGTH ? "lenientFraming" : undefined;
    if (!key || this.needs[key] || this.order.line.protocol !== "tcp") return false;
    Object.assign(this.needs, { [key]: true });
    this.hint = null;
    this.dropProbe();
    return true;
  }

  private newProbe(
    serial: SerialSettings | undefined,
    note: (unit: number, pdu: Uint8Array, tookMs: number) => void,
  ): Probe {
    const { line } = this.order;
    const probe = new Probe({ ...line, serial, connection: { ...line.connection, ...this.needs } }, this.environment);
    probe.onLateReply = ({ unit }, pdu, tookMs) => {
      note(unit, pdu, tookMs);
      this.timeoutMs = Math.max(this.timeoutMs, Math.min(MAX_TIMEOUT_MS, Math.ceil(tookMs / 500) * 750));
    };
    return probe;
  }

  private dropProbe(): void {
    this.probe?.close();
    this.probe = undefined;
  }
}
