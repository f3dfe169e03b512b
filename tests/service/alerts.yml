# For `promtool test rules`. Its clock starts on a Thursday at 00:00 UTC.
rule_files: [../../config/alerts.yml]
evaluation_interval: 1m
tests:
  - name: each fault raises its own alert, and the channel "well" raises none
    interval: 1m
    input_series:
      - {series: 'up{job="ittod", instance="dead"}', values: 0x20}
      - {series: 'up{job="ittod", instance="well"}', values: 1x20}
      - {series: 'ittod_channel_state{channel="well", state="live"}', values: 1x20}
      - {series: 'ittod_channel_state{channel="well", state="degraded"}', values: 0x20}
      - {series: 'ittod_channel_state{channel="a", state="degraded"}', values: 1x20}
      - {series: 'ittod_channel_state{channel="b", state="syncing"}', values: 1x17 0 0 0}
      - {series: 'ittod_channel_state{channel="b", state="recovering"}', values: 0x17 1 1 1}
      - {series: 'ittod_channel_state{channel="c", state="live"}', values: 1x20}
      - {series: 'ittod_line_silent{channel="c", line="A"}', values: 1x20}
      - {series: 'ittod_line_silent{channel="well", line="A"}', values: 0x20}
      - {series: 'ittod_channel_messages_total{channel="c"}', values: 0+10000x20}
      - {series: 'ittod_channel_messages_total{channel="well"}', values: 0+10000x20}
      - {series: 'ittod_line_lost_messages_total{channel="c", line="B"}', values: 0+20x20}
      - {series: 'ittod_line_lost_messages_total{channel="well", line="B"}', values: 0+5x20}
      - {series: 'ittod_line_kernel_drops_total{channel="c", line="B"}', values: 0+1x20}
      - {series: 'ittod_line_kernel_drops_total{channel="well", line="B"}', values: 7x20}
      - {series: 'ittod_soup_rejected{channel="d", service="soup"}', values: 1x20}
      - {series: 'ittod_recording_ok{channel="e"}', values: 0x20}
      - {series: 'ittod_recording_ok{channel="well"}', values: 1x20}
      - {series: 'ittod_recording_checkpoint_failures_total{channel="f"}', values: 0+1x20}
      - {series: 'ittod_loop_delay_seconds{instance="slow"}', values: 0.5x20}
      - {series: 'ittod_loop_delay_seconds{instance="well"}', values: 0.01x19 0.5}
      - {series: 'ittod_disconnects_total{instance="busy", reason="too_slow"}', values: 0+1x20}
      - {series: 'ittod_recording_missed_messages_total{channel="holed"}', values: 0x15 90x5}
      - {series: 'ittod_start_time_seconds{instance="crashing"}', values: 1x5 2x5 3x5 4x5}
      - {series: 'ittod_start_time_seconds{instance="well"}', values: 1x10 2x5 3x5}
      - {series: 'up{job="ittod", instance="flapping"}', values: 1 0 1 0 1 0 1x14}
      - {series: 'ittod_reload_ok{instance="refused"}', values: 0x20}
      - {series: 'ittod_reload_ok{instance="well"}', values: 1x17 0x3}
      - {series: 'ittod_channel_late{channel="behind"}', values: 1x20}
      - {series: 'ittod_channel_late{channel="well"}', values: 0x20}
      - {series: 'ittod_channel_stalls_total{channel="paused"}', values: 0x15 1x5}
      - {series: 'ittod_channel_stalls_total{channel="well"}', values: 0 1x19}
      - {series: 'ittod_channel_audits_total{channel="wrong", result="failed"}', values: 0x10 1x10}
      - {series: 'ittod_channel_audits_total{channel="wrong-at-once", result="failed"}', values: 1x20}
      - {series: 'ittod_channel_audits_total{channel="well", result="failed"}', values: 0x20}
      - {series: 'ittod_channel_audits_total{channel="well", result="passed"}', values: 0+1x20}
      - {series: 'ittod_source_verdict{channel="g", source="request", verdict="contradicted"}', values: 1x20}
      - {series: 'ittod_source_verdict{channel="h", source="soup", verdict="rejected"}', values: 1x20}
      - {series: 'ittod_source_verdict{channel="well", source="journal", verdict="contradicted"}', values: 1x20}
      - {series: 'ittod_source_verdict{channel="well", source="line", verdict="contradicted"}', values: 0x20}
      - {series: 'ittod_source_verdict{channel="well", source="line", verdict="proven"}', values: 1x20}
    promql_expr_test:
      - expr: count by (alertname, channel, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="IttodDown", instance="dead"}', value: 1}
          - {labels: '{alertname="IttodChannelDegraded", channel="a"}', value: 1}
          - {labels: '{alertname="IttodChannelBehind", channel="b"}', value: 1}
          - {labels: '{alertname="IttodLineSilent", channel="c"}', value: 1}
          - {labels: '{alertname="IttodLineLossy", channel="c"}', value: 1}
          - {labels: '{alertname="IttodKernelDrops", channel="c"}', value: 1}
          - {labels: '{alertname="IttodLoginRejected", channel="d"}', value: 1}
          - {labels: '{alertname="IttodRecordingStopped", channel="e"}', value: 1}
          - {labels: '{alertname="IttodCheckpointFailed", channel="f"}', value: 1}
          - {labels: '{alertname="IttodLoopSlow", instance="slow"}', value: 1}
          - {labels: '{alertname="IttodClientsSentAway", instance="busy"}', value: 1}
          - {labels: '{alertname="IttodRecordingStopped", channel="holed"}', value: 1}
          - {labels: '{alertname="IttodRestarting", instance="crashing"}', value: 1}
          - {labels: '{alertname="IttodRestarting", instance="flapping"}', value: 1}
          - {labels: '{alertname="IttodReloadFailed", instance="refused"}', value: 1}
          - {labels: '{alertname="IttodDaemonLate", channel="behind"}', value: 1}
          - {labels: '{alertname="IttodDaemonLate", channel="paused"}', value: 1}
          - {labels: '{alertname="IttodAuditFailed", channel="wrong"}', value: 1}
          - {labels: '{alertname="IttodAuditFailed", channel="wrong-at-once"}', value: 1}
          - {labels: '{alertname="IttodSourceSetAside", channel="g"}', value: 1}
          - {labels: '{alertname="IttodSourceSetAside", channel="h"}', value: 1}

  - name: silence and staleness matter only while the market is open
    interval: 1m
    input_series:
      - {series: 'ittod_channel_state{channel="a", state="waiting"}', values: 1x1300}
      - {series: 'ittod_line_silent{channel="a", line="A"}', values: 1x1300}
      - {series: 'ittod_channel_state{channel="b", state="live"}', values: 1x1300}
      - {series: 'ittod_channel_stale_seconds_total{channel="b"}', values: 0+3x1300}
      - {series: 'ittod_channel_state{channel="restarted", state="live"}', values: 1x1300}
      - {series: 'ittod_channel_stale_seconds_total{channel="restarted"}', values: 0x897 30x450}
      - {series: 'ittod_source_verdict{channel="c", source="glimpse", verdict="unreachable"}', values: 1x1300}
      - {series: 'ittod_channel_audits_total{channel="d", result="unfinished"}', values: 0x800 1x59 2x450}
      - {series: 'ittod_channel_audits_total{channel="e", result="unfinished"}', values: 0x800 1x59 2x450}
      - {series: 'ittod_channel_audits_total{channel="e", result="passed"}', values: 0x830 1x450}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 14h, exp_samples: []}
      - expr: count by (alertname, channel) (ALERTS{alertstate="firing"})
        eval_time: 15h
        exp_samples:
          - {labels: '{alertname="IttodChannelSilent", channel="a"}', value: 1}
          - {labels: '{alertname="IttodChannelOftenStale", channel="b"}', value: 1}
          - {labels: '{alertname="IttodSourceUnreachable", channel="c"}', value: 1}
          - {labels: '{alertname="IttodAuditUnfinished", channel="d"}', value: 1}
      - {expr: ALERTS, eval_time: 21h, exp_samples: []}

  - name: the exchange's own phase outranks the clock, which says that the market is shut
    interval: 1m
    input_series:
      - {series: 'ittod_channel_state{channel="went-deaf", state="waiting"}', values: 1x20}
      - {series: 'ittod_channel_market_phase{channel="went-deaf", phase="pre_open"}', values: 1x20}
      - {series: 'ittod_channel_state{channel="never-heard", state="waiting"}', values: 1x20}
      - {series: 'ittod_channel_state{channel="well", state="live"}', values: 1x20}
      - {series: 'ittod_channel_market_phase{channel="well", phase="open"}', values: 0x10 1x10}
    promql_expr_test:
      - expr: count by (alertname, channel) (ALERTS{alertname="IttodChannelSilent", alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="IttodChannelSilent", channel="went-deaf"}', value: 1}
      - expr: count by (alertname, channel) (ALERTS{alertname="IttodChannelSilent", alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="IttodChannelSilent", channel="went-deaf"}', value: 1}
          - {labels: '{alertname="IttodChannelSilent", channel="never-heard"}', value: 1}

  - name: a half day's close at 13:00 in New York is no fault, and yesterday's close is no excuse
    interval: 1m
    input_series:
      - {series: 'ittod_channel_state{channel="half-day", state="ended"}', values: 0x1084 1x200}
      - {series: 'ittod_channel_market_phase{channel="half-day", phase="open"}', values: 0x869 1x209 0x200}
      - {series: 'ittod_channel_market_phase{channel="half-day", phase="closed"}', values: 0x1079 1x200}
      - {series: 'ittod_channel_state{channel="yesterday", state="ended"}', values: 1x1280}
      - {series: 'ittod_channel_market_phase{channel="yesterday", phase="open"}', values: 0x1280}
      - {series: 'ittod_channel_market_phase{channel="yesterday", phase="closed"}', values: 1x1280}
    promql_expr_test:
      - expr: count by (alertname, channel) (ALERTS{alertname="IttodChannelSilent", alertstate="firing"})
        eval_time: 14h29m
        exp_samples: []
      - expr: count by (alertname, channel) (ALERTS{alertname="IttodChannelSilent", alertstate="firing"})
        eval_time: 14h32m
        exp_samples:
          - {labels: '{alertname="IttodChannelSilent", channel="yesterday"}', value: 1}
      - expr: count by (alertname, channel) (ALERTS{alertname="IttodChannelSilent", alertstate="firing"})
        eval_time: 18h10m
        exp_samples:
          - {labels: '{alertname="IttodChannelSilent", channel="yesterday"}', value: 1}
      - expr: count by (alertname, channel) (ALERTS{alertname="IttodChannelSilent", alertstate="firing"})
        eval_time: 20h59m
        exp_samples:
          - {labels: '{alertname="IttodChannelSilent", channel="yesterday"}', value: 1}
      - expr: count by (alertname, channel) (ALERTS{alertname="IttodChannelSilent", alertstate="firing"})
        eval_time: 21h
        exp_samples: []

  - name: each fault of a bridge raises its own alert, and the bridge "well" raises none
    interval: 1m
    input_series:
      - {series: 'up{job="ittod-bridge", instance="dead"}', values: 0x5}
      - {series: 'up{job="ittod-bridge", instance="well"}', values: 1x5}
      - {series: 'ittod_bridge_connected{instance="alone"}', values: 0x5}
      - {series: 'ittod_bridge_connected{instance="well"}', values: 1x5}
      - {series: 'ittod_bridge_unreachable_sockets{instance="denied"}', values: 1x5}
      - {series: 'ittod_bridge_unreachable_sockets{instance="well"}', values: 0x5}
      - {series: 'ittod_bridge_storage_ok{instance="full"}', values: 0x5}
      - {series: 'ittod_bridge_storage_ok{instance="well"}', values: 1x5}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertname=~"IttodBridge.*", alertstate="firing"})
        eval_time: 4m
        exp_samples:
          - {labels: '{alertname="IttodBridgeDown", instance="dead"}', value: 1}
          - {labels: '{alertname="IttodBridgeDisconnected", instance="alone"}', value: 1}
          - {labels: '{alertname="IttodBridgeWithoutDaemon", instance="denied"}', value: 1}
          - {labels: '{alertname="IttodBridgeNotStoring", instance="full"}', value: 1}
