name: mbproxy
slug: mbproxy
description: Shares one Modbus device, such as an inverter, among many programs
arch: [amd64, aarch64]
startup: services
timeout: 20
ingress: true
ingress_port: 8099
panel_icon: mdi:swap-horizontal
watchdog: http://[HOST]:[PORT:8099]/healthz
uart: true
map:
  - type: addon_config
ports:
  5020/tcp: 5020
  5021/tcp: null
  5022/tcp: null
  5023/tcp: null
options:
  plcs:
    - name: Inverter
      host: null
      port: 502
      listenPort: 5020
  defaults:
    defaultCacheTtlMs: 4000
    blockReads: true
    onFailure: mirror
  connection:
    connectDelayMs: 0
    requestGapMs: 0
schema:
  plcs:
    - name: str
      host: str
      port: port?
      listenPort: int(5020,5023)
      protocol: list(tcp|rtu-over-tcp|ascii-over-tcp|udp)?
      readOnly: bool?
      defaultCacheTtlMs: int(0,60000)?
  defaults:
    defaultCacheTtlMs: int(0,60000)
    blockReads: bool
    onFailure: list(mirror|exception)
  connection:
    connectDelayMs: int(0,60000)
    requestGapMs: int(0,60000)
  logLevel: list(debug|info|warn|error)?
