# Prometheus rules for daemons scraped as the job "ittod". docs/operate/monitoring.md says what to do about each alert.
groups:
  - name: ittod
    rules:
      # Prometheus keeps UTC. Summer time runs from the second Sunday of March to the first Sunday of November, and
      # `day_of_month() - day_of_week()` is the date of the last Sunday.
      - record: ittod:new_york_hours_behind
        expr: >
          5
          - (month() > bool 3) * (month() < bool 11)
          - (month() == bool 3) * (day_of_month() - day_of_week() >= bool 8)
          - (month() == bool 11) * (day_of_month() - day_of_week() < bool 1)

      # From 09:30 to 16:00 in New York, on weekdays. It knows no holidays.
      - record: ittod:new_york_trading_hours
        expr: >
          vector(1)
          and (day_of_week() > 0 < 6)
          and on () ((hour() - on () ittod:new_york_hours_behind) * 60 + minute() >= 9 * 60 + 30 < 16 * 60)

      # A live channel has the exchange's own word. The clock is the fallback for when every channel is deaf.
      - record: ittod:market_open
        expr: >
          max(
            ittod_channel_market_phase{phase=~"open|late_hours"} == 1
            and ignoring (phase, state) ittod_channel_state{state="live"} == 1
          )
          or on () ittod:new_york_trading_hours

      # On a half day the market closes at 13:00. From then until 16:00 it was open 195 minutes earlier, which tells
      # such a close from the one that a deaf channel still remembers from yesterday.
      - record: ittod:channel_closed_early
        expr: >
          sum without (phase) (ittod_channel_market_phase{phase=~"after_hours|closed"}) == 1
          and ignoring (phase) ittod_channel_market_phase{phase="open"} offset 195m == 1

      - record: ittod:channel_deaf
        expr: sum without (state) (ittod_channel_state{state=~"waiting|ended"}) == 1

      - alert: IttodDown
        expr: up{job="ittod"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The daemon at {{ $labels.instance }} does not answer"
          runbook_url: docs/operate/monitoring.md#ittoddown

      # The second half catches a daemon whose lives are too short for most scrapes.
      - alert: IttodRestarting
        expr: changes(ittod_start_time_seconds[30m]) >= 3 or changes(up{job="ittod"}[30m]) >= 6
        labels: {severity: critical}
        annotations:
          summary: "The daemon at {{ $labels.instance }} keeps restarting"
          runbook_url: docs/operate/monitoring.md#ittodrestarting

      - alert: IttodReloadFailed
        expr: ittod_reload_ok == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The daemon at {{ $labels.instance }} is not running the configuration on its disk"
          runbook_url: docs/operate/monitoring.md#ittodreloadfailed

      - alert: IttodChannelDegraded
        expr: ittod_channel_state{state="degraded"} == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The books of {{ $labels.channel }} are wrong or incomplete"
          runbook_url: docs/operate/monitoring.md#ittodchanneldegraded

      - alert: IttodChannelBehind
        expr: sum without (state) (ittod_channel_state{state=~"syncing|recovering"}) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.channel }} has been catching up for five minutes"
          runbook_url: docs/operate/monitoring.md#ittodchannelbehind

      # Silence is normal at night. It is not while the market is open, or before the exchange has said that it closed.
      - alert: IttodChannelSilent
        expr: >
          ((ittod:channel_deaf and on () ittod:market_open) unless ittod:channel_closed_early)
          or (
            ittod:channel_deaf
            and ignoring (phase) ittod_channel_market_phase{phase=~"pre_open|open|late_hours"} == 1
          )
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.channel }} hears no feed while the exchange is sending"
          runbook_url: docs/operate/monitoring.md#ittodchannelsilent

      - alert: IttodChannelOftenStale
        expr: >
          increase(ittod_channel_stale_seconds_total[5m]) > 5
          and ignoring (state) ittod_channel_state{state="live"} == 1
          and increase(ittod_channel_stale_seconds_total[5m] offset 6m) > 5
          and on () ittod:market_open
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.channel }} keeps going stale"
          runbook_url: docs/operate/monitoring.md#ittodchanneloftenstale

      - alert: IttodDaemonLate
        expr: ittod_channel_late == 1 or increase(ittod_channel_stalls_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.channel }} went stale because the daemon fell behind"
          runbook_url: docs/operate/monitoring.md#ittoddaemonlate

      # The second half catches a failure that came before the first scrape.
      - alert: IttodAuditFailed
        expr: >
          increase(ittod_channel_audits_total{result="failed"}[1h]) > 0
          or (ittod_channel_audits_total{result="failed"} > 0 unless ittod_channel_audits_total offset 1h)
        labels: {severity: critical}
        annotations:
          summary: "The books of {{ $labels.channel }} differed from the exchange's snapshot"
          runbook_url: docs/operate/monitoring.md#ittodauditfailed

      - alert: IttodAuditUnfinished
        expr: >
          increase(ittod_channel_audits_total{result="unfinished"}[3h]) >= 2
          unless ignoring (result) increase(ittod_channel_audits_total{result=~"passed|failed"}[3h]) > 0
          and on () ittod:market_open
        labels: {severity: warning}
        annotations:
          summary: "The audits of {{ $labels.channel }} do not finish"
          runbook_url: docs/operate/monitoring.md#ittodauditunfinished

      # A journal that is set aside needs no one to act: the channel starts from the exchange.
      - alert: IttodSourceSetAside
        expr: ittod_source_verdict{source!="journal", verdict=~"contradicted|rejected"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source }} {{ $labels.address }} of {{ $labels.channel }} is {{ $labels.verdict }}"
          runbook_url: docs/operate/monitoring.md#ittodsourcesetaside

      - alert: IttodSourceUnreachable
        expr: ittod_source_verdict{source!="journal", verdict="unreachable"} == 1 and on () ittod:market_open
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source }} {{ $labels.address }} of {{ $labels.channel }} cannot be reached"
          runbook_url: docs/operate/monitoring.md#ittodsourceunreachable

      - alert: IttodLineSilent
        expr: ittod_line_silent == 1 and ignoring (line, state) ittod_channel_state{state="live"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Line {{ $labels.line }} of {{ $labels.channel }} is silent while another is not"
          runbook_url: docs/operate/monitoring.md#ittodlinesilent

      - alert: IttodLineLossy
        expr: >
          rate(ittod_line_lost_messages_total[5m])
          > ignoring (line) group_left () 0.001 * rate(ittod_channel_messages_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Line {{ $labels.line }} of {{ $labels.channel }} loses over 0.1% of the messages"
          runbook_url: docs/operate/monitoring.md#ittodlinelossy

      - alert: IttodKernelDrops
        expr: increase(ittod_line_kernel_drops_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The kernel dropped datagrams of line {{ $labels.line }} of {{ $labels.channel }}"
          runbook_url: docs/operate/monitoring.md#ittodkerneldrops

      - alert: IttodLoginRejected
        expr: ittod_soup_rejected == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.service }} rejects the login of {{ $labels.channel }}"
          runbook_url: docs/operate/monitoring.md#ittodloginrejected

      - alert: IttodRecordingStopped
        expr: ittod_recording_ok == 0 or increase(ittod_recording_missed_messages_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.channel }} is not being recorded, or its journal has just missed messages"
          runbook_url: docs/operate/monitoring.md#ittodrecordingstopped

      - alert: IttodCheckpointFailed
        expr: increase(ittod_recording_checkpoint_failures_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A checkpoint of {{ $labels.channel }} failed"
          runbook_url: docs/operate/monitoring.md#ittodcheckpointfailed

      - alert: IttodLoopSlow
        expr: ittod_loop_delay_seconds > 0.25
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "The event loop at {{ $labels.instance }} keeps stalling"
          runbook_url: docs/operate/monitoring.md#ittodloopslow

      - alert: IttodClientsSentAway
        expr: increase(ittod_disconnects_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The daemon at {{ $labels.instance }} sent a client away: {{ $labels.reason }}"
          runbook_url: docs/operate/monitoring.md#ittodclientssentaway

      # These are for bridges that are started with --metrics, and scraped as the job "ittod-bridge".
      - alert: IttodBridgeDown
        expr: up{job="ittod-bridge"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The bridge at {{ $labels.instance }} does not answer"
          runbook_url: docs/operate/monitoring.md#ittodbridgedown

      - alert: IttodBridgeDisconnected
        expr: ittod_bridge_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The bridge at {{ $labels.instance }} cannot use its broker"
          runbook_url: docs/operate/monitoring.md#ittodbridgedisconnected

      - alert: IttodBridgeWithoutDaemon
        expr: ittod_bridge_unreachable_sockets > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The bridge at {{ $labels.instance }} cannot read a daemon's socket"
          runbook_url: docs/operate/monitoring.md#ittodbridgewithoutdaemon

      - alert: IttodBridgeNotStoring
        expr: ittod_bridge_storage_ok == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "JetStream is not storing the trades of the bridge at {{ $labels.instance }}"
          runbook_url: docs/operate/monitoring.md#ittodbridgenotstoring
