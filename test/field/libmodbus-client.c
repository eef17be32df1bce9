/* libmodbus-client PORT [SECONDS]: a client for driven-client.ts. Without SECONDS it has libmodbus's own timeout, 0.5 s.
   It keeps its connection after a timeout. After any other error but an exception, it connects again. */
#include <errno.h>
#include <modbus/modbus.h>
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv) {
  if (argc < 2) return 2;
  modbus_t *context = modbus_new_tcp("127.0.0.1", atoi(argv[1]));
  if (argc > 2) modbus_set_response_timeout(context, atoi(argv[2]), 0);
  if (modbus_set_slave(context, 1) != 0 || modbus_connect(context) != 0) return 1;
  setlinebuf(stdout);
  puts("ready");
  int connected = 1;
  for (char line[64]; fgets(line, sizeof line, stdin);) {
    int address, written;
    uint16_t value;
    int is_write = sscanf(line, "%d %d", &address, &written) == 2;
    if (!connected) connected = modbus_connect(context) == 0;
    if (connected && is_write && modbus_write_register(context, address, written) == 1) {
      puts("ok");
    } else if (connected && !is_write && modbus_read_registers(context, address, 1, &value) == 1) {
      printf("%d\n", value);
    } else {
      int error = errno;
      puts(error == ETIMEDOUT ? "timeout" : modbus_strerror(error));
      if (error == ETIMEDOUT || (EMBXILFUN <= error && error <= EMBXGTAR)) continue;
      modbus_close(context);
      connected = 0;
    }
  }
  return 0;
}
