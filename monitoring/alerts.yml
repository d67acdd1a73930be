# Prometheus alert rules for lastlook. docs/monitoring.md describes the metrics.
#
# Servers that share a store all report its books, so those rules take the `max` over servers.
# If one Prometheus watches several desks, add the label that tells them apart to each `by`.
groups:
  - name: lastlook
    rules:
      - alert: LastlookVersionsDiffer
        expr: count by (model) (count by (model, version) (lastlook_table_info)) > 1
        for: 2m # long enough for a new table to reach every server
        labels: { severity: critical }
        annotations:
          summary: "Servers price {{ $labels.model }} from {{ $value }} different tables. Give them all the same file."

      - alert: LastlookStoreUnhealthy
        expr: lastlook_store_healthy == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has trouble with its store. Its /readyz gives the cause."

      - alert: LastlookStoreLostEntries
        expr: max(lastlook_halted_by_loss) == 1
        labels: { severity: critical }
        annotations:
          summary: "The store lost entries, so all is halted. Reconcile the books, then lift the halt."

      - alert: LastlookInventoryNearLimit
        expr: max by (model) (lastlook_inventory_limit_use) >= 0.8
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.model }} is at {{ $value | humanizePercentage }} of its inventory limit."

      - alert: LastlookExposureNearLimit
        expr: max by (portfolio, currency) (lastlook_exposure_limit_use) >= 0.8
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.portfolio }} is at {{ $value | humanizePercentage }} of its {{ $labels.currency }} limit."

      - alert: LastlookStillHalted
        expr: max by (model) (lastlook_halted) == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.model }} has been halted for 15 minutes."

      - alert: LastlookFileRefused
        expr: lastlook_table_errors > 0 or lastlook_token_file_errors > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused a table or its token file, and would not restart. Its log names the file."
