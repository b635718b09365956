# Each alert is quiet before its time, fires with its advice, and ends. A sample is 30 s.
rule_files: [alerts.yml]
evaluation_interval: 30s

tests:
  - name: it stops at 2m and is back at 5m
    interval: 30s
    input_series:
      - series: up{job="gridmend", site="a"}
        values: 1x3 0x5 1x9
    alert_rule_test:
      - { eval_time: 2m30s, alertname: GridmendDown }
      - { eval_time: 5m, alertname: GridmendDown }
      - eval_time: 3m
        alertname: GridmendDown
        exp_alerts:
          - exp_labels: { severity: critical, site: a, job: gridmend }
            exp_annotations:
              summary: The service does not answer, so no fault is restored.
              action: Read its log and start it. Until then, restore supply by hand.

  - name: the link is lost at 2m and back at 5m
    interval: 30s
    input_series:
      - series: gridmend_broker_connected{site="a"}
        values: 1x3 0x5 1x9
    alert_rule_test:
      - { eval_time: 2m30s, alertname: GridmendBrokerLost }
      - { eval_time: 7m, alertname: GridmendBrokerLost }
      - eval_time: 3m
        alertname: GridmendBrokerLost
        exp_alerts:
          - exp_labels: { severity: critical, site: a }
            exp_annotations: &BrokerLost
              summary: The service has no steady link to the broker, so it sees and commands nothing.
              action: Run `gridmend doctor`. Check the broker, its certificate's date and the login.

  - name: the link keeps breaking
    interval: 30s
    input_series:
      - series: gridmend_broker_connected{site="a"}
        values: 0 1 0 1 0 1 0 1
    alert_rule_test:
      - { eval_time: 30s, alertname: GridmendBrokerLost }
      - eval_time: 3m
        alertname: GridmendBrokerLost
        exp_alerts:
          - exp_labels: { severity: critical, site: a }
            exp_annotations: *BrokerLost

  - name: it is stuck until the broker is lost at 6m
    interval: 30s
    input_series:
      - series: gridmend_ready{site="a"}
        values: 0x20
      - series: gridmend_broker_connected{site="a"}
        values: 1x11 0x9
      - series: gridmend_journal_ok{site="a"}
        values: 1x20
    alert_rule_test:
      - { eval_time: 4m, alertname: GridmendNotReady }
      - { eval_time: 6m, alertname: GridmendNotReady }
      - eval_time: 5m
        alertname: GridmendNotReady
        exp_alerts:
          - exp_labels: { severity: critical, site: a }
            exp_annotations:
              summary: The service is connected, but does not finish starting.
              action: Read its log. Check that its login may read and write `claim`, and that the solver starts.

  - name: one failed write, then a full disk from 2m to 4m
    interval: 30s
    input_series:
      - series: gridmend_journal_ok{site="a"}
        values: 1 0 1 1 0x3 1x9
    alert_rule_test:
      - { eval_time: 30s, alertname: GridmendJournalFailing }
      - { eval_time: 1m, alertname: GridmendJournalFailing }
      - { eval_time: 4m, alertname: GridmendJournalFailing }
      - eval_time: 2m30s
        alertname: GridmendJournalFailing
        exp_alerts:
          - exp_labels: { severity: critical, site: a }
            exp_annotations:
              summary: The journal cannot be written, so no command is sent.
              action: Free or mend the state folder's disk. /readyz gives the cause. No restart is needed.

  - name: one late answer at 2m
    interval: 30s
    input_series:
      - series: gridmend_solves_late_total{site="a"}
        values: 0x3 1x60
      - series: gridmend_solver_restarts_total{cause="overran", site="a"}
        values: 0x64
    alert_rule_test:
      - { eval_time: 1m, alertname: GridmendBudgetOverrun }
      - { eval_time: 18m, alertname: GridmendBudgetOverrun }
      - eval_time: 2m
        alertname: GridmendBudgetOverrun
        exp_alerts:
          - exp_labels: { severity: warning, site: a }
            exp_annotations: &BudgetOverrun
              summary: A solve took longer than its budget, so a plan came late or was cut short.
              action: Give the service a core of its own, or raise `budget`.

  - name: a solver is stopped at 2m
    interval: 30s
    input_series:
      - series: gridmend_solves_late_total{site="a"}
        values: 0x64
      - series: gridmend_solver_restarts_total{cause="overran", site="a"}
        values: 0x3 1x60
    alert_rule_test:
      - { eval_time: 1m, alertname: GridmendBudgetOverrun }
      - { eval_time: 18m, alertname: GridmendBudgetOverrun }
      - eval_time: 2m
        alertname: GridmendBudgetOverrun
        exp_alerts:
          - exp_labels: { severity: warning, site: a }
            exp_annotations: *BudgetOverrun

  - name: an overrun at 1m, and a death at 2m
    interval: 30s
    input_series:
      - series: gridmend_solver_restarts_total{cause="overran", site="a"}
        values: 0x1 1x62
      - series: gridmend_solver_restarts_total{cause="died", site="a"}
        values: 0x3 1x60
    alert_rule_test:
      - { eval_time: 1m, alertname: GridmendSolverDied }
      - { eval_time: 18m, alertname: GridmendSolverDied }
      - eval_time: 2m
        alertname: GridmendSolverDied
        exp_alerts:
          - exp_labels: { severity: warning, site: a, cause: died }
            exp_annotations:
              summary: A solver process died and was replaced.
              action: Check the memory limit and the log. If it repeats, keep the journal and report it.

  - name: a fault at 1m leaves 200 kW dark until 8m
    interval: 30s
    input_series:
      - series: gridmend_load_watts{site="a"}
        values: 3715000x20
      - series: gridmend_load_served_watts{site="a"}
        values: 3715000 3715000 0 3515000x12 3715000x4
    alert_rule_test:
      - { eval_time: 5m30s, alertname: GridmendLoadUnserved }
      - { eval_time: 8m, alertname: GridmendLoadUnserved }
      - eval_time: 6m
        alertname: GridmendLoadUnserved
        exp_alerts:
          - exp_labels: { severity: critical, site: a }
            exp_annotations:
              summary: 200kW of load has no supply.
              action: Run `gridmend status`. Approve a plan that waits, or send a crew to what it leaves dark.

  - name: a moment's block, then one from 2m to 4m
    interval: 30s
    input_series:
      - series: gridmend_plan_blocked{site="a"}
        values: 0 1 0 0 1x3 0x9
    alert_rule_test:
      - { eval_time: 30s, alertname: GridmendPlanBlocked }
      - { eval_time: 1m, alertname: GridmendPlanBlocked }
      - { eval_time: 4m, alertname: GridmendPlanBlocked }
      - eval_time: 2m30s
        alertname: GridmendPlanBlocked
        exp_alerts:
          - exp_labels: { severity: critical, site: a }
            exp_annotations:
              summary: The plan cannot go on.
              action: Run `gridmend status` for the reasons. Clear the cause, or switch by hand.

  - name: an overload from 1m to 8m
    interval: 30s
    input_series:
      - series: gridmend_violations{site="a"}
        values: 0x1 2x13 0x4
    alert_rule_test:
      - { eval_time: 5m30s, alertname: GridmendLimitsExceeded }
      - { eval_time: 8m, alertname: GridmendLimitsExceeded }
      - eval_time: 6m
        alertname: GridmendLimitsExceeded
        exp_alerts:
          - exp_labels: { severity: warning, site: a }
            exp_annotations:
              summary: The live state has a limit exceeded, a loop or a fed fault.
              action: Run `gridmend status` for the places. With no event open, the service does not relieve them.

  - name: no dispatch from 1m to 5m
    interval: 30s
    input_series:
      - series: gridmend_dispatch_ok{site="a"}
        values: 1x1 0x7 1x4
    alert_rule_test:
      - { eval_time: 2m30s, alertname: GridmendDispatchFailing }
      - { eval_time: 5m, alertname: GridmendDispatchFailing }
      - eval_time: 3m
        alertname: GridmendDispatchFailing
        exp_alerts:
          - exp_labels: { severity: warning, site: a }
            exp_annotations:
              summary: An island runs on its last good set-points.
              action: Read `dispatch_failed` in the log, and watch the sources' loading.

  - name: a switch fails at 1m and is reset at 20m
    interval: 30s
    input_series:
      - series: gridmend_devices_failed{site="a"}
        values: 0x1 1x37 0x4
    alert_rule_test:
      - { eval_time: 30s, alertname: GridmendDeviceFailed }
      - { eval_time: 20m, alertname: GridmendDeviceFailed }
      - eval_time: 19m
        alertname: GridmendDeviceFailed
        exp_alerts:
          - exp_labels: { severity: warning, site: a }
            exp_annotations:
              summary: A switch or source has failed, and plans go around it.
              action: Run `gridmend status` for its name. Have it inspected, then `gridmend reset` it.

  - name: stale from 1m, until a lost broker explains it at 8m
    interval: 30s
    input_series:
      - series: gridmend_measurements_stale{site="a"}
        values: 0x1 3x20
      - series: gridmend_ready{site="a"}
        values: 1x15 0x6
    alert_rule_test:
      - { eval_time: 5m30s, alertname: GridmendTelemetryStale }
      - { eval_time: 8m, alertname: GridmendTelemetryStale }
      - eval_time: 6m
        alertname: GridmendTelemetryStale
        exp_alerts:
          - exp_labels: { severity: warning, site: a }
            exp_annotations:
              summary: Readings are stale, so plans assume cautious loads and may restore less.
              action: Check the meters and their links. If they report slowly by design, raise `stale_after`.

  - name: unknown from 1m, until a lost broker explains it at 5m
    interval: 30s
    input_series:
      - series: gridmend_switches_unknown{site="a"}
        values: 0x1 3x20
      - series: gridmend_ready{site="a"}
        values: 1x9 0x12
    alert_rule_test:
      - { eval_time: 2m30s, alertname: GridmendSwitchesUnknown }
      - { eval_time: 5m, alertname: GridmendSwitchesUnknown }
      - eval_time: 3m
        alertname: GridmendSwitchesUnknown
        exp_alerts:
          - exp_labels: { severity: warning, site: a }
            exp_annotations:
              summary: The position of some switches is not known, so they are not commanded.
              action: Run `gridmend status`, which lists them, and check their controllers.

  - name: repeats from 1m, which are harmless, and an unknown device at 3m
    interval: 30s
    input_series:
      - series: gridmend_messages_rejected_total{site="a",reason="out_of_order"}
        values: 0x1 1+1x50
      - series: gridmend_messages_rejected_total{site="a",reason="unknown_device"}
        values: 0x5 1x50
    alert_rule_test:
      - { eval_time: 2m, alertname: GridmendMessagesRejected }
      - { eval_time: 20m, alertname: GridmendMessagesRejected }
      - eval_time: 4m
        alertname: GridmendMessagesRejected
        exp_alerts:
          - exp_labels: { severity: warning, site: a, reason: unknown_device }
            exp_annotations:
              summary: A message from the field was ignored. It may have been a fault or a tag.
              action: Read `message ignored` in the log, or run `gridmend doctor`, and mend its sender.

  - name: commands are denied from 2m to 5m
    interval: 30s
    input_series:
      - series: gridmend_broker_problems{site="a"}
        values: 0x3 1x5 0x9
      - series: gridmend_devices_unreached{site="a"}
        values: 0x19
    alert_rule_test:
      - { eval_time: 2m, alertname: GridmendBrokerDenies }
      - { eval_time: 5m, alertname: GridmendBrokerDenies }
      - eval_time: 3m
        alertname: GridmendBrokerDenies
        exp_alerts:
          - exp_labels: { severity: critical, site: a }
            exp_annotations:
              summary: The broker denies or drops messages that the service needs, such as its commands.
              action: Run `gridmend doctor`, or read `problem` in the log. Mend the access list or the queue's size.

  - name: the clock is disputed from 2m to 5m
    interval: 30s
    input_series:
      - series: gridmend_clock_disputed{site="a"}
        values: 0x3 1x5 0x9
    alert_rule_test:
      - { eval_time: 2m30s, alertname: GridmendClockStepped }
      - { eval_time: 5m, alertname: GridmendClockStepped }
      - eval_time: 3m
        alertname: GridmendClockStepped
        exp_alerts:
          - exp_labels: { severity: warning, site: a }
            exp_annotations:
              summary: The gateway's clock has stepped, and the field's clocks have not.
              action: Give the gateway and the controllers one time source. Commands keep to the field's time.

  - name: a device sends bad reports from 2m to 5m
    interval: 30s
    input_series:
      - series: gridmend_senders_at_fault{site="a"}
        values: 0x3 1x5 0x9
    alert_rule_test:
      - { eval_time: 2m, alertname: GridmendBadReports }
      - { eval_time: 5m, alertname: GridmendBadReports }
      - eval_time: 3m
        alertname: GridmendBadReports
        exp_alerts:
          - exp_labels: { severity: warning, site: a }
            exp_annotations:
              summary: A device sends unreadable, ambiguous or outdated reports, and may not be relied on.
              action: Run `gridmend status` for its name and the cause. Mend its firmware or its clock.

  - name: a meter reads a back-feed from 2m to 5m
    interval: 30s
    input_series:
      - series: gridmend_elements_backfed{site="a"}
        values: 0x3 1x5 0x9
    alert_rule_test:
      - { eval_time: 1m30s, alertname: GridmendBackFeed }
      - { eval_time: 5m, alertname: GridmendBackFeed }
      - eval_time: 3m
        alertname: GridmendBackFeed
        exp_alerts:
          - exp_labels: { severity: critical, site: a }
            exp_annotations:
              summary: A meter reads live where no known source feeds. Lines that are thought dead may be live.
              action: Warn the crews. Run `gridmend status` for the place, and find the generator or the closed switch.

  - name: a parallel is closed from 2m to 5m
    interval: 30s
    input_series:
      - series: gridmend_parallels{site="a"}
        values: 0x3 1x5 0x9
    alert_rule_test:
      - { eval_time: 2m, alertname: GridmendParallelClosed }
      - { eval_time: 5m, alertname: GridmendParallelClosed }
      - eval_time: 3m
        alertname: GridmendParallelClosed
        exp_alerts:
          - exp_labels: { severity: critical, site: a }
            exp_annotations:
              summary: Two feeds have stayed in parallel, which protection is not set for.
              action: Run `gridmend status` for the loop, and have one of its switches opened.

  - name: the critical loads' supply runs down, and the schedule fails
    interval: 1m
    input_series:
      - series: gridmend_critical_supply_seconds{site="a"}
        values: 604800 21700-60x10
      - series: gridmend_ready{site="a"}
        values: 1x11
      - series: gridmend_schedule_ok{site="a"}
        values: 1 0x10
    alert_rule_test:
      - { eval_time: 2m, alertname: GridmendCriticalSupplyShort }
      - { eval_time: 4m, alertname: GridmendScheduleFailing }
      - eval_time: 4m
        alertname: GridmendCriticalSupplyShort
        exp_alerts:
          - exp_labels: { severity: critical, site: a }
            exp_annotations:
              summary: The critical loads have less than 6 hours of fuel and charge left.
              action: Send fuel, or publish a forecast with the true time of the repair.
      - eval_time: 7m
        alertname: GridmendScheduleFailing
        exp_alerts:
          - exp_labels: { severity: warning, site: a }
            exp_annotations:
              summary: No new schedule can be made, so the islands' energy may not last.
              action: Run `gridmend status` for the cause.
