// Four client libraries as applications use them, each with the interface of `DrivenClient`.
import { join } from "node:path";
import ModbusRTU from "modbus-serial";
import { compileLibmodbusClient, DrivenClient } from "../field/driven-client.ts";
import { pythonWith } from "../interop/programs.ts";
import { LOOPBACK } from "../support/tcp.ts";

const PYTHON = pythonWith("pymodbus, sunspec2");

/** The library waits for ever unless it is given a timeout, and leaves reconnecting to the application. */
class ModbusSerial {
  constructor(port, waitSeconds = 1) {
    Object.assign(this, { port, waitSeconds });
  }

  async ready() {
    if (this.library?.isOpen) return;
    this.library = new ModbusRTU();
    this.library.setTimeout(this.waitSeconds * 1000);
    await this.library.connectTCP(LOOPBACK, { port: this.port });
  }

  async ask(address, value = undefined) {
    try {
      await this.ready();
      if (value === undefined) return (await this.library.readHoldingRegisters(address, 1)).data[0];
      await this.library.writeRegister(address, value);
      return "ok";
    } catch (error) {
      return error.message;
    }
  }

  [Symbol.dispose]() {
    this.library?.destroy(() => {});
  }
}

/** By name, functions that take a port and, in place of the client's usual wait, a number of seconds. */
export async function prepareClients(folder) {
  const driven = (command) => (port, waitSeconds) => new DrivenClient(command, port, waitSeconds);
  const script = (name) => driven([PYTHON, "-u", join(import.meta.dir, name)]);
  return {
    "Home Assistant's pymodbus": script("home_assistant.py"),
    pysunspec2: script("sunspec.py"),
    "modbus-serial": (port, waitSeconds) => new ModbusSerial(port, waitSeconds),
    libmodbus: driven(await compileLibmodbusClient(folder)),
  };
}
