# `action` says what to do. After a change: promtool test rules alerts_test.yml
groups:
  - name: gridmend-service
    rules:
      - alert: GridmendDown
        expr: up{job="gridmend"} == 0 or absent(up{job="gridmend"})
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The service does not answer, so no fault is restored.
          action: Read its log and start it. Until then, restore supply by hand.

      - alert: GridmendBrokerLost
        # Unlike `== 0`, this also holds while a link keeps breaking.
        expr: avg_over_time(gridmend_broker_connected[1m]) < 0.8
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The service has no steady link to the broker, so it sees and commands nothing.
          action: Run `gridmend doctor`. Check the broker, its certificate's date and the login.

      - alert: GridmendNotReady
        expr: gridmend_ready == 0 and gridmend_broker_connected == 1 and gridmend_journal_ok == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The service is connected, but does not finish starting.
          action: Read its log. Check that its login may read and write `claim`, and that the solver starts.

      - alert: GridmendBrokerDenies
        expr: gridmend_broker_problems + gridmend_devices_unreached > 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: The broker denies or drops messages that the service needs, such as its commands.
          action: Run `gridmend doctor`, or read `problem` in the log. Mend the access list or the queue's size.

      - alert: GridmendClockStepped
        expr: gridmend_clock_disputed == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: The gateway's clock has stepped, and the field's clocks have not.
          action: Give the gateway and the controllers one time source. Commands keep to the field's time.

      - alert: GridmendJournalFailing
        expr: gridmend_journal_ok == 0
        for: 10s
        labels: { severity: critical }
        annotations:
          summary: The journal cannot be written, so no command is sent.
          action: Free or mend the state folder's disk. /readyz gives the cause. No restart is needed.

      - alert: GridmendBudgetOverrun
        expr: >-
          increase(gridmend_solves_late_total[15m])
          + ignoring (cause) increase(gridmend_solver_restarts_total{cause="overran"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: A solve took longer than its budget, so a plan came late or was cut short.
          action: Give the service a core of its own, or raise `budget`.

      - alert: GridmendSolverDied
        expr: increase(gridmend_solver_restarts_total{cause="died"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: A solver process died and was replaced.
          action: Check the memory limit and the log. If it repeats, keep the journal and report it.

  - name: gridmend-network
    rules:
      - alert: GridmendLoadUnserved
        expr: gridmend_load_watts - gridmend_load_served_watts > 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanize }}W of load has no supply."
          action: Run `gridmend status`. Approve a plan that waits, or send a crew to what it leaves dark.

      - alert: GridmendBackFeed
        expr: gridmend_elements_backfed > 0
        labels: { severity: critical }
        annotations:
          summary: A meter reads live where no known source feeds. Lines that are thought dead may be live.
          action: Warn the crews. Run `gridmend status` for the place, and find the generator or the closed switch.

      - alert: GridmendCriticalSupplyShort
        expr: gridmend_critical_supply_seconds < 6 * 3600 and gridmend_ready == 1
        labels: { severity: critical }
        annotations:
          summary: The critical loads have less than 6 hours of fuel and charge left.
          action: Send fuel, or publish a forecast with the true time of the repair.

      - alert: GridmendScheduleFailing
        expr: gridmend_schedule_ok == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: No new schedule can be made, so the islands' energy may not last.
          action: Run `gridmend status` for the cause.

      - alert: GridmendParallelClosed
        expr: gridmend_parallels > 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: Two feeds have stayed in parallel, which protection is not set for.
          action: Run `gridmend status` for the loop, and have one of its switches opened.

      - alert: GridmendPlanBlocked
        expr: gridmend_plan_blocked == 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: The plan cannot go on.
          action: Run `gridmend status` for the reasons. Clear the cause, or switch by hand.

      - alert: GridmendLimitsExceeded
        expr: gridmend_violations > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The live state has a limit exceeded, a loop or a fed fault.
          action: Run `gridmend status` for the places. With no event open, the service does not relieve them.

      - alert: GridmendDispatchFailing
        expr: gridmend_dispatch_ok == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: An island runs on its last good set-points.
          action: Read `dispatch_failed` in the log, and watch the sources' loading.

      - alert: GridmendDeviceFailed
        expr: gridmend_devices_failed > 0
        labels: { severity: warning }
        annotations:
          summary: A switch or source has failed, and plans go around it.
          action: Run `gridmend status` for its name. Have it inspected, then `gridmend reset` it.

      - alert: GridmendTelemetryStale
        expr: gridmend_measurements_stale > 0 and gridmend_ready == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Readings are stale, so plans assume cautious loads and may restore less.
          action: Check the meters and their links. If they report slowly by design, raise `stale_after`.

      - alert: GridmendMessagesRejected
        expr: increase(gridmend_messages_rejected_total{reason!="out_of_order"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: A message from the field was ignored. It may have been a fault or a tag.
          action: Read `message ignored` in the log, or run `gridmend doctor`, and mend its sender.

      - alert: GridmendBadReports
        expr: gridmend_senders_at_fault > 0
        for: 30s
        labels: { severity: warning }
        annotations:
          summary: A device sends unreadable, ambiguous or outdated reports, and may not be relied on.
          action: Run `gridmend status` for its name and the cause. Mend its firmware or its clock.

      - alert: GridmendSwitchesUnknown
        expr: gridmend_switches_unknown > 0 and gridmend_ready == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The position of some switches is not known, so they are not commanded.
          action: Run `gridmend status`, which lists them, and check their controllers.
