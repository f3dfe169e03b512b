# Prometheus rules for daemons scraped as the job "ittod". docs/operations.md says what to do about each alert.
groups:
  - name: ittod
    rules:
      # Silence is normal at night. Prometheus keeps UTC, so this is the part of the trading day that New York's
      # summer and winter time share. It knows no holidays.
      - record: ittod:market_open
        expr: vector(1) and (day_of_week() > 0 < 6) and (hour() * 60 + minute() >= 14 * 60 + 30 < 20 * 60)

      - alert: IttodDown
        expr: up{job="ittod"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The daemon at {{ $labels.instance }} does not answer"}

      - alert: IttodChannelDegraded
        expr: ittod_channel_state{state="degraded"} == 1
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "The books of {{ $labels.channel }} are wrong or incomplete"}

      - alert: IttodChannelBehind
        expr: sum without (state) (ittod_channel_state{state=~"syncing|recovering"}) == 1
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.channel }} has been catching up for five minutes"}

      - alert: IttodChannelSilent
        expr: sum without (state) (ittod_channel_state{state=~"waiting|ended"}) == 1 and on () ittod:market_open
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.channel }} hears no feed while the market is open"}

      - alert: IttodChannelOftenStale
        expr: >
          increase(ittod_channel_stale_seconds_total[5m]) > 5
          and ignoring (state) ittod_channel_state{state="live"} == 1
          and increase(ittod_channel_stale_seconds_total[5m] offset 6m) > 5
          and on () ittod:market_open
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.channel }} keeps going stale"}

      - alert: IttodLineSilent
        expr: ittod_line_silent == 1 and ignoring (line, state) ittod_channel_state{state="live"} == 1
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Line {{ $labels.line }} of {{ $labels.channel }} is silent while another is not"}

      - alert: IttodLineLossy
        expr: >
          rate(ittod_line_lost_messages_total[5m])
          > ignoring (line) group_left () 0.001 * rate(ittod_channel_messages_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Line {{ $labels.line }} of {{ $labels.channel }} loses over 0.1% of the messages"}

      - alert: IttodKernelDrops
        expr: increase(ittod_line_kernel_drops_total[5m]) > 0
        labels: {severity: warning}
        annotations: {summary: "The kernel dropped datagrams of line {{ $labels.line }} of {{ $labels.channel }}"}

      - alert: IttodLoginRejected
        expr: ittod_soup_rejected == 1
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.service }} rejects the login of {{ $labels.channel }}"}

      - alert: IttodRecordingStopped
        expr: ittod_recording_ok == 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.channel }} is no longer being recorded"}

      - alert: IttodCheckpointFailed
        expr: increase(ittod_recording_checkpoint_failures_total[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "A checkpoint of {{ $labels.channel }} failed"}

      - alert: IttodLoopSlow
        expr: ittod_loop_delay_seconds > 0.25
        for: 3m
        labels: {severity: warning}
        annotations: {summary: "The event loop at {{ $labels.instance }} keeps stalling"}

      - alert: IttodClientsSentAway
        expr: increase(ittod_disconnects_total[5m]) > 0
        labels: {severity: warning}
        annotations: {summary: "The daemon at {{ $labels.instance }} sent a client away: {{ $labels.reason }}"}
