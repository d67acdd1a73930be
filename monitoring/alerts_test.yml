# Run with `promtool test rules monitoring/alerts_test.yml`. A series has one value a minute.
rule_files: [alerts.yml]
tests:
  - name: a quick roll-out is silent, and a server that is left behind is not
    interval: 1m
    input_series:
      - { series: 'lastlook_table_info{instance="a", model="EURUSD", version="old"}', values: 1 stale }
      - { series: 'lastlook_table_info{instance="a", model="EURUSD", version="new"}', values: _ 1x9 }
      - { series: 'lastlook_table_info{instance="b", model="EURUSD", version="old"}', values: 1x10 }
      - { series: 'lastlook_table_info{instance="a", model="USDJPY", version="old"}', values: 1 stale }
      - { series: 'lastlook_table_info{instance="a", model="USDJPY", version="new"}', values: _ 1x9 }
      - { series: 'lastlook_table_info{instance="b", model="USDJPY", version="old"}', values: 1 1 stale }
      - { series: 'lastlook_table_info{instance="b", model="USDJPY", version="new"}', values: _ _ 1x8 }
    alert_rule_test:
      - { eval_time: 1m, alertname: LastlookVersionsDiffer, exp_alerts: [] }
      - eval_time: 3m
        alertname: LastlookVersionsDiffer
        exp_alerts:
          - exp_labels: { model: EURUSD, severity: critical }
            exp_annotations:
              summary: Servers price EURUSD from 2 different tables. Give them all the same file.

  - name: two servers on one store raise one alert for each position or halt
    interval: 1m
    input_series:
      - { series: 'lastlook_inventory_limit_use{instance="a", model="EURUSD"}', values: 0.9x20 }
      - { series: 'lastlook_inventory_limit_use{instance="b", model="EURUSD"}', values: 0.9x20 }
      - { series: 'lastlook_inventory_limit_use{instance="a", model="USDJPY"}', values: 0.5x20 }
      - { series: 'lastlook_inventory_limit_use{instance="b", model="USDJPY"}', values: 0.5x20 }
      - { series: 'lastlook_exposure_limit_use{instance="a", portfolio="G10", currency="EUR"}', values: 0.5x20 }
      - { series: 'lastlook_exposure_limit_use{instance="a", portfolio="G10", currency="GBP"}', values: 1.1x20 }
      - { series: 'lastlook_exposure_limit_use{instance="b", portfolio="G10", currency="GBP"}', values: 1.1x20 }
      - { series: 'lastlook_halted{instance="a", model="EURUSD"}', values: 1x20 }
      - { series: 'lastlook_halted{instance="b", model="EURUSD"}', values: 1x20 }
      - { series: 'lastlook_halted{instance="a", model="USDJPY"}', values: 1x10 0x10 }
    alert_rule_test:
      - eval_time: 2m
        alertname: LastlookInventoryNearLimit
        exp_alerts:
          - exp_labels: { model: EURUSD, severity: warning }
            exp_annotations: { summary: EURUSD is at 90% of its inventory limit. }
      - eval_time: 2m
        alertname: LastlookExposureNearLimit
        exp_alerts:
          - exp_labels: { portfolio: G10, currency: GBP, severity: warning }
            exp_annotations: { summary: G10 is at 110% of its GBP limit. }
      - eval_time: 16m
        alertname: LastlookStillHalted
        exp_alerts:
          - exp_labels: { model: EURUSD, severity: warning }
            exp_annotations: { summary: EURUSD has been halted for 15 minutes. }

  - name: a fault names its server
    interval: 1m
    input_series:
      - { series: 'lastlook_store_healthy{instance="a"}', values: 1 1 0 1 }
      - { series: 'lastlook_store_healthy{instance="b"}', values: 1 0 0 0 }
      - { series: 'lastlook_halted_by_loss{instance="a"}', values: 0 0 1 1 }
      - { series: 'lastlook_halted_by_loss{instance="b"}', values: 0x3 }
      - { series: 'lastlook_table_errors{instance="a"}', values: 2x3 }
      - { series: 'lastlook_table_errors{instance="b"}', values: 0x3 }
      - { series: 'lastlook_table_errors{instance="c"}', values: 0x3 }
      - { series: 'lastlook_token_file_errors{instance="b"}', values: 1x3 }
      - { series: 'lastlook_token_file_errors{instance="c"}', values: 0x3 }
    alert_rule_test:
      - eval_time: 2m
        alertname: LastlookStoreUnhealthy
        exp_alerts:
          - exp_labels: { instance: b, severity: critical }
            exp_annotations: { summary: b has trouble with its store. Its /readyz gives the cause. }
      - eval_time: 2m
        alertname: LastlookStoreLostEntries
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: The store lost entries, so all is halted. Reconcile the books, then lift the halt.
      - eval_time: 2m
        alertname: LastlookFileRefused
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: a refused a table or its token file, and would not restart. Its log names the file.
          - exp_labels: { instance: b, severity: warning }
            exp_annotations:
              summary: b refused a table or its token file, and would not restart. Its log names the file.
