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

  - name: silence and staleness matter only while the market is open
    interval: 1m
    input_series:
      - {series: 'ittod_channel_state{channel="a", state="waiting"}', values: 1x3800}
      - {series: 'ittod_line_silent{channel="a", line="A"}', values: 1x3800}
      - {series: 'ittod_channel_state{channel="b", state="live"}', values: 1x3800}
      - {series: 'ittod_channel_stale_seconds_total{channel="b"}', values: 0+3x3800}
      - {series: 'ittod_channel_state{channel="restarted", state="live"}', values: 1x3800}
      - {series: 'ittod_channel_stale_seconds_total{channel="restarted"}', values: 0x897 30x2900}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 14h, exp_samples: []}
      - expr: count by (alertname, channel) (ALERTS{alertstate="firing"})
        eval_time: 15h
        exp_samples:
          - {labels: '{alertname="IttodChannelSilent", channel="a"}', value: 1}
          - {labels: '{alertname="IttodChannelOftenStale", channel="b"}', value: 1}
      - {expr: ALERTS, eval_time: 21h, exp_samples: []}
      - {expr: ALERTS, eval_time: 63h, exp_samples: []}
