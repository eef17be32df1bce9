// The picture of a PLC's address space. Only the stretches in use are drawn, each at a scale of its own.
import { html } from "hono/html";
import { rate } from "../../base/format.ts";
import { type Tag, tagEnd } from "../../bcd/tags.ts";
import { describeRange, describeTarget, tableName, tableOf } from "../../modbus/describe.ts";
import { Fc, isTableRead } from "../../modbus/protocol.ts";
import type { BlockFigures, TrafficReport } from "../../observe/traffic-report.ts";
import type { PlcSettings } from "../../plc/settings.ts";
import type { Html } from "./frame.ts";

/** Blocks that lie further apart than this start a new stretch. */
const WIDEST_GAP = 64;
const MOST_STRETCHES = 12;
const MOST_CLIENTS = 6;
/** The busiest are drawn, which bounds the page. */
const MOST_BLOCKS = 200;

interface Bar {
  readonly start: number;
  readonly end: number;
  readonly kind: "read" | "refused" | "written" | "cached" | "tagged";
  readonly title: string;
}

interface Stretch {
  readonly unit: number;
  /** The function that reads it. */
  readonly table: number;
  readonly start: number;
  end: number;
  readonly blocks: BlockFigures[];
}

function stretchesOf(blocks: readonly BlockFigures[]): Stretch[] {
  const stretches: Stretch[] = [];
  const order = (a: BlockFigures, b: BlockFigures): number =>
    a.unit - b.unit || tableOf(a.fc) - tableOf(b.fc) || a.address - b.address;
  for (const block of blocks.toSorted(order)) {
    const { unit, address: start } = block;
    const [table, end, last] = [tableOf(block.fc), start + block.count, stretches.at(-1)];
    if (last?.unit === unit && last.table === table && start <= last.end + WIDEST_GAP) {
      last.end = Math.max(last.end, end);
      last.blocks.push(block);
    } else {
      stretches.push({ unit, table, start, end, blocks: [block] });
    }
  }
  return stretches;
}

function barOf(block: BlockFigures): Bar {
  const getsExceptions = 2 * (block.exceptions + block.refused + block.failed) > block.requests;
  const kind = getsExceptions ? "refused" : isTableRead(block.fc) ? "read" : "written";
  const title = `${describeTarget(block)}, ${rate(block.requestsPerSecond)}/s`;
  return { start: block.address, end: block.address + block.count, kind, title };
}

function configuredLanes({ table }: Stretch, { tags, cacheRanges }: PlcSettings): [string, Bar[]][] {
  const ownTags = table === Fc.readHoldingRegisters || table === Fc.readInputRegisters ? tags.toJSON() : [];
  const cached = [
    ...cacheRanges.filter(({ fc }) => fc === table).map((range) => ({ ...range, end: range.address + range.count })),
    ...ownTags.map((tag) => ({ ...tag, end: tagEnd(tag) })),
  ].filter(({ cacheTtlMs }) => cacheTtlMs > 0);
  const tagBar = (tag: Tag): Bar => {
    const title = `${tag.name ?? "BCD"} at ${tag.address} (V${tag.address.toString(8)})`;
    return { start: tag.address, end: tagEnd(tag), kind: "tagged", title };
  };
  return [
    [
      "cached",
      cached.map(({ address, end, cacheTtlMs }) => ({
        start: address,
        end,
        kind: "cached",
        title: `TTL ${cacheTtlMs} ms`,
      })),
    ],
    ["BCD tags", ownTags.map(tagBar)],
  ];
}

function stretchHtml(stretch: Stretch, clients: readonly string[], settings: PlcSettings): Html {
  const { unit, table, start, end, blocks } = stretch;
  const present = clients.filter((client) => blocks.some((block) => block.clients.includes(client)));
  const named = present.slice(0, MOST_CLIENTS);
  const barsBy = (asks: (client: string) => boolean): Bar[] =>
    blocks
      .filter((block) => block.clients.some(asks))
      // Writes are drawn last, on top of the reads.
      .sort((a, b) => Number(isTableRead(b.fc)) - Number(isTableRead(a.fc)))
      .map(barOf);
  const lanes: [string, Bar[]][] = [
    ...named.map((name): [string, Bar[]] => [name, barsBy((client) => client === name)]),
    ["other clients", barsBy((client) => !named.includes(client))],
    ...configuredLanes(stretch, settings),
  ];
  const lane = ([label, all]: [string, Bar[]]): Html | undefined => {
    const bars = all.filter((bar) => bar.start < end && start < bar.end).slice(0, MOST_BLOCKS);
    if (bars.length === 0) return undefined;
    const rect = (bar: Bar): Html => {
      const [from, to] = [Math.max(start, bar.start), Math.min(end, bar.end)];
      return html`<rect class="${bar.kind}" x="${from - start}" width="${to - from}" height="1"><title>${bar.title}</title></rect>`;
    };
    return html`<span>${label}</span><svg viewBox="0 0 ${end - start} 1" preserveAspectRatio="none">${bars.map(rect)}</svg>`;
  };
  return html`<figure><figcaption>Unit ${unit}, ${tableName(table)} ${describeRange(start, end - start)}</figcaption>${lanes.map(lane)}<p><i>${start}</i><i>${end - 1}</i></p></figure>`;
}

export function addressMap({ blocks, clients }: TrafficReport, settings: PlcSettings): Html {
  const addressed = blocks.filter(({ count }) => count > 0);
  const all = stretchesOf(addressed.slice(0, MOST_BLOCKS));
  if (all.length === 0) return html`<p class="none">Nothing has been read or written.</p>`;
  const requestsOf = (stretch: Stretch): number => stretch.blocks.reduce((sum, { requests }) => sum + requests, 0);
  const busiest = all.toSorted((a, b) => requestsOf(b) - requestsOf(a)).slice(0, MOST_STRETCHES);
  const addresses = clients.map(({ address }) => address);
  const isPartial = all.length > MOST_STRETCHES || addressed.length > MOST_BLOCKS;
  return html`<p class="key"><i class="read">read</i><i class="written">written</i><i class="refused">gets exceptions</i><i class="cached">cached</i><i class="tagged">BCD tag</i></p>
<div class="map">${all.filter((stretch) => busiest.includes(stretch)).map((stretch) => stretchHtml(stretch, addresses, settings))}</div>${isPartial && html`<small>Only the busiest parts are drawn.</small>`}`;
}
