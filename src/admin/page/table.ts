import { html } from "hono/html";
import type { Html } from "./frame.ts";

export type Cell = Html | string | number;
export type Column<Item> = [heading: string, cell: (item: Item) => Cell];

/** The first column names the row. On a phone each row is a card, and `data-label` stands in for the heading. */
export function table<Item>(
  columns: readonly Column<Item>[],
  items: readonly Item[],
  tone: (item: Item) => string,
): Html {
  if (items.length === 0) return html`<p class="none">None.</p>`;
  const cells = (item: Item): Html[] =>
    columns.map(([label, cell], i) =>
      i === 0 ? html`<th>${cell(item)}` : html`<td data-label="${label}">${cell(item)}`,
    );
  const rows = items.map((item) => html`<tr class="${tone(item)}">${cells(item)}</tr>`);
  return html`<table class="list"><thead><tr>${columns.map(([heading]) => html`<th>${heading}`)}<tbody>${rows}</table>`;
}

export function identity({ subject, role }: { subject?: string | undefined; role?: string | null | undefined }): Html {
  return html`${subject && html`<small>${subject}, ${role ? `role ${role}` : "no role"}</small>`}`;
}
