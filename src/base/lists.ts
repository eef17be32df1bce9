/** Takes out an item that is in the list. It is nearly always the only one or the first, which cost far less. */
export function remove<Item>(list: Item[], item: Item): void {
  if (list.length === 1) list.pop();
  else if (list[0] === item) list.shift();
  else list.splice(list.indexOf(item), 1);
}

/** As in "a, b and 3 more". */
export function firstOf(names: readonly string[], most: number): string {
  return names.slice(0, most).join(", ") + (names.length > most ? ` and ${names.length - most} more` : "");
}
