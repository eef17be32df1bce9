import { expect, test } from "bun:test";
import { convert } from "../support/convert.ts";

const table = (text, name = "plcs.csv") => convert(text, name);
const HEAD = "Name;IP Address;Listen Port";
const SAVED = `\uFEFFPLCs, hall 2;;\r\n;;\r\n${HEAD}\r\nMischer Süd;192.0.2.11;5001\r\n;;\r\n\r\n"Oven; old"; 192.0.2.12:503 ;5002,00\r\n`;

test.each([
  ["UTF-8", SAVED],
  ["Windows-1252", Buffer.from(SAVED.slice(1), "latin1")],
  ["UTF-16 with tabs", Buffer.from(SAVED.replace(/;(?! old)/g, "\t"), "utf16le")],
  ["commas", SAVED.replace("5002,00", "5002.0").replace(/;(?! old)/g, ",")],
  ["a repeated heading", `${SAVED}${HEAD}\n`],
])("a spreadsheet's file in %s is one PLC to a row, whatever its name", (_, bytes) => {
  for (const name of ["plcs.CSV", "/dev/stdin"]) {
    const { document, dropped, leftOut } = table(bytes, name);
    expect(document).toEqual({
      plcs: [
        { name: "Mischer Süd", host: "192.0.2.11", listenPort: 5001 },
        { name: "Oven; old", host: "192.0.2.12", port: 503, listenPort: 5002 },
      ],
    });
    expect([dropped, leftOut]).toEqual([[expect.stringMatching(/^line 1: "PLCs,? hall 2" is no PLC/)], []]);
  }
});

test("the other columns are read, in any order, and all that is not is named", () => {
  const { plcs, dropped, leftOut } = table(`read only,UNITS,protocol,listen_port,Port,Host,Unit ID,Name,
yes,"1, 5 - 6",RTU over TCP,5001,8899,192.0.2.11,2,A,
,,Modbus TCP,5002,,192.0.2.12,,A,spare
,,,,,192.0.2.13,,C,`);
  expect(plcs).toMatchObject([
    { name: "A", allowWriters: [], units: [1, 5, 6], protocol: "rtu-over-tcp", port: 8899 },
    { name: "A-5002", allowWriters: undefined, units: undefined, protocol: "tcp", port: 502 },
  ]);
  expect([...dropped, ...leftOut]).toEqual([
    expect.stringMatching(/"Unit ID".*unitIdMap/),
    "column 9: it has no heading",
    expect.stringContaining("line 3: the name A is taken"),
    "line 4 (C): it has no listenPort",
  ]);
});

test.each([
  [`${HEAD}\nA;192.0.2.1;5.000`, "5.000 is no plain number"],
  [`${HEAD}\nA;192.0.2.1;70000`, "from 1 to 65535"],
  [`${HEAD}\nA;192000002001;5001`, "not an IPv4 address"],
  [`${HEAD}\nA;B;192.0.2.1;5001`, "more cells than the heading"],
  [`${HEAD}\n"A;192.0.2.1;5001`, "is not closed"],
  [`${HEAD};Port\nA;192.0.2.1:503;5001;502`, "but the host has 503"],
  [`${HEAD};Read only\nA;192.0.2.1;5001;WAHR`, "must be yes or no"],
  [`${HEAD};Host\nA;192.0.2.1;5001;b`, "would both be host"],
  [`${HEAD};Note\nA;192.0.2.1;5001;"old\nB;192.0.2.2;5002;x\nC;192.0.2.3;5003;12"`, "a stray quote"],
  [`${HEAD};Units\nA;192.0.2.1;5001;2,0`, "one id or two"],
  [`${HEAD}\nA;192.0.2.1;5001\nB;192.0.2.2;5001`, "line 2 has listenPort 5001 too"],
  ["Name;IP;Port\nA;192.0.2.1;502", 'needs a column "Listen Port"'],
  ["A;192.0.2.1;5001", "no row heads the table"],
  [HEAD, "no row under the heading"],
])("%j is refused, not guessed at", (text, message) => expect(() => table(text)).toThrow(message));

test("a row that may be a PLC is left out as one, and a caption is not", () => {
  const { dropped, leftOut } = table(`${HEAD}\nHall 2;;\nA;192.0.2.1;5001\nB,192.0.2.2,5002\n;plc3.example;`);
  expect([dropped.length, leftOut.length]).toEqual([1, 2]);
});
