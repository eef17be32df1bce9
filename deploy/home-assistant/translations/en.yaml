configuration:
  plcs:
    name: Devices
    description: Each device, and the port at which programs reach it through the proxy
    fields:
      name: { name: Name }
      host: { name: The device's address }
      port: { name: The device's port }
      listenPort: { name: The proxy's port, description: "From 5020 to 5023, and another for each device" }
      protocol: { name: Protocol, description: For a serial server that passes bytes through use rtu-over-tcp }
      readOnly: { name: Refuse writes }
      defaultCacheTtlMs: { name: Its own cache time in milliseconds }
  defaults:
    name: For every device
    fields:
      defaultCacheTtlMs:
        { name: Cache time in milliseconds, description: A value may be this old. 0 turns the cache off }
      blockReads: { name: Read neighbouring sensors in one request }
      onFailure: { name: When a device is silent, description: mirror passes the silence on; exception answers 0B }
  connection:
    name: For slow devices
    fields:
      connectDelayMs: { name: Pause after connecting in milliseconds }
      requestGapMs: { name: Pause before each request in milliseconds }
  logLevel:
    name: Log level
network:
  5020/tcp: For programs on other machines. Clear it if there are none
  5021/tcp: The same, for a device with proxy port 5021
  5022/tcp: The same, for a device with proxy port 5022
  5023/tcp: The same, for a device with proxy port 5023
