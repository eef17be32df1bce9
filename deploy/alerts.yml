# Prometheus alert rules. MbproxyDown expects the scrape job to be named mbproxy.
groups:
  - name: mbproxy
    rules:
      - alert: MbproxyDown
        expr: up{job="mbproxy"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "mbproxy on {{ $labels.instance }} does not answer"

      - alert: MbproxyPlcUnreachable
        expr: mbproxy_backend_connected == 0 unless on (job, instance, plc) mbproxy_plc_health{state=~"Standby|Disabled|No port"}
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "PLC {{ $labels.plc }} cannot be reached"

      - alert: MbproxyPortNotBound
        expr: mbproxy_listener_bound == 0 unless on (job, instance, plc) mbproxy_plc_health{state=~"Standby|Disabled"}
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Clients cannot connect to PLC {{ $labels.plc }}: its port is not open"

      - alert: MbproxyRequestsFailing
        expr: rate(mbproxy_pdus_failed_total[5m]) / rate(mbproxy_pdus_forwarded_total[5m]) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests to PLC {{ $labels.plc }} fail"

      - alert: MbproxyQueueLong
        expr: mbproxy_backend_queue_depth > 100
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Clients ask more of PLC {{ $labels.plc }} than it can answer"

      - alert: MbproxyPlcOverloaded
        expr: max by (job, instance, plc) (mbproxy_plc_health{state="Overloaded"})
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Clients of PLC {{ $labels.plc }} wait far longer than it takes; its page names the busiest"

      - alert: MbproxyPlcExceptions
        expr: max by (job, instance, plc) (mbproxy_plc_health{state="Exceptions"})
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "PLC {{ $labels.plc }} answers many requests with an exception; its page names them"

      - alert: MbproxyPlcSilent
        expr: max by (job, instance, plc) (mbproxy_plc_health{state="Silent"})
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "PLC {{ $labels.plc }} accepts connections and does not answer"

      - alert: MbproxyAuditFailing
        expr: mbproxy_audit_healthy == 0 or increase(mbproxy_audit_lines_lost_total[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write its audit file, so writes go unrecorded"

      - alert: MbproxyInvalidBcd
        expr: increase(mbproxy_pdus_invalid_bcd_warnings_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "PLC {{ $labels.plc }} has a tagged register that is not BCD, and clients get it raw"

      - alert: MbproxyWritesRefused
        expr: increase(mbproxy_pdus_writes_refused_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "A client tried a write to PLC {{ $labels.plc }} that it may not make"

      - alert: MbproxyCertificateExpiring
        expr: mbproxy_certificate_expiry_seconds < 30 * 86400
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.file }} on {{ $labels.instance }} expires within 30 days"

      - alert: MbproxyCertificateExpired
        expr: mbproxy_certificate_expiry_seconds < 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.file }} on {{ $labels.instance }} has expired, unless that machine's clock is wrong"

      - alert: MbproxyCertificateNotYetValid
        expr: mbproxy_certificate_not_valid_seconds > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.file }} on {{ $labels.instance }} is not valid yet; check that machine's clock"

      - alert: MbproxyConfigRejected
        expr: mbproxy_config_valid == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} rejected its latest config, and runs the old or the saved one"

      - alert: MbproxyConfigNotSaved
        expr: mbproxy_config_saved == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot save its config, so a start with a rejected file would run an older one, or none"

      - alert: MbproxyFleetSyncFailing
        expr: mbproxy_fleet_healthy == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach a fleet store, or cannot save its config"

      - alert: MbproxyPlcUnstable
        expr: max by (job, instance, plc) (mbproxy_plc_health{state="Unstable"})
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "PLC {{ $labels.plc }} keeps dropping its connection"

      - alert: MbproxyRefusing
        expr: max by (job, instance, plc) (mbproxy_plc_health{state="Refusing"})
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The proxy refuses a client of PLC {{ $labels.plc }}; its page says who, and why"

      - alert: MbproxyUnitSilent
        expr: mbproxy_backend_suspended_units > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A unit behind {{ $labels.plc }} does not answer, while others do"

      - alert: MbproxyHistoryFailing
        expr: mbproxy_history_healthy == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot use its history's file, so a restart would lose the history"

      - alert: MbproxyNoActiveGateway
        expr: max by (job, plc) (mbproxy_plc_health{state="Standby"}) unless max by (job, plc) (mbproxy_plc_health{state!="Standby"})
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Every gateway of PLC {{ $labels.plc }} is on standby, so none serves it"
