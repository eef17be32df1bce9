/* libmodbus-client PORT POLLS: reads register 7 each second on one connection, with libmodbus's own timeout of 0.5 s.
   Prints a line for each poll: the value, or the error. */
#include <errno.h>
#include <modbus/modbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

int main(int argc, char **argv) {
  if (argc != 3) return 2;
  modbus_t *context = modbus_new_tcp("127.0.0.1", atoi(argv[1]));
  if (modbus_set_slave(context, 1) != 0 || modbus_connect(context) != 0) return 1;
  for (int polls = atoi(argv[2]); polls > 0; polls--) {
    struct timespec next;
    clock_gettime(CLOCK_MONOTONIC, &next);
    next.tv_sec++;
    uint16_t value;
    if (modbus_read_registers(context, 7, 1, &value) == 1) printf("%d\n", value);
    else puts(errno == ETIMEDOUT ? "timeout" : modbus_strerror(errno));
    clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &next, NULL);
  }
  return 0;
}
