# Prometheus alert rules. They expect each controller to be scraped as the job "stringer".
groups:
  - name: stringer-controller
    rules:
      - alert: StringerControllerDown
        expr: up{job="stringer"} == 0 or absent(up{job="stringer"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A controller cannot be scraped. Traffic flows on, but unless another leads, no failure is repaired.
          action: Read `journalctl -u stringer`, and check the scraper's token.
      - alert: StringerFabricNotDiscovered
        expr: stringer_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The fabric is not discovered, so nothing is planned or repaired.
          action: Check that the endpoints' switches are connected, with `stringerctl topology`.
      - alert: StringerStoreNotWritable
        expr: stringer_store_writable == 0 unless stringer_etcd_unreachable == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The state cannot be stored, so changes are refused.
          action: Run `stringerctl ready` for the cause, such as a full disk or a full etcd.
      - alert: StringerNotAcceptingChanges
        expr: stringer_accepting_changes == 0 unless stringer_ready == 0 unless stringer_store_writable == 0 unless stringer_etcd_unreachable == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The controller refuses changes.
          action: Run `stringerctl ready` for the reasons.
      - alert: StringerRepairStuck
        expr: sum without (phase) (stringer_phase{phase=~"repairing|blocked"}) > 0 unless stringer_accepting_changes == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A repair has not finished.
          action: Run `stringerctl health` and `stringerctl events`.
      - alert: StringerDriverOverdue
        expr: stringer_driver_overdue == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The driver hangs on server {{ $labels.server }}.
          action: Check the server's management network, or drain it.
      - alert: StringerDriverFailing
        expr: increase(stringer_driver_failures_total[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: The driver keeps failing to start or stop VNFs.
          action: Read its errors in `stringerctl events`.

  - name: stringer-standby
    rules:
      - alert: StringerNoLeader
        expr: max by (job) (stringer_role{role="leader"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No controller leads. Traffic flows on, but no failure is repaired.
          action: Run `stringerctl controllers` for the reason.
      - alert: StringerEtcdUnreachable
        expr: stringer_etcd_unreachable == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A controller cannot use etcd, so it can neither store a change nor take over.
          action: Ask it for the cause with `stringerctl controllers`, and run `etcdctl endpoint health`.
      - alert: StringerNoStandby
        expr: stringer_controllers == 1 and stringer_generation > 0 unless stringer_etcd_unreachable == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Only one controller is running, so none can take over from it.
          action: Start the other, or read its `journalctl -u stringer`.
      - alert: StringerStandbyLacksSwitches
        expr: stringer_switches_connected < on (job) group_left max by (job) (stringer_switches_connected)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A controller lacks switches that another has, so it could not steer them as leader.
          action: Give every switch the address of each controller.
      - alert: StringerSiteFilesDiffer
        expr: stringer_site_files_differing > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The controllers' site files differ, so a takeover may change the plan.
          action: Make equal what `stringerctl controllers` names, and run `stringerctl reload`.

  - name: stringer-chains
    rules:
      - alert: StringerChainDown
        expr: stringer_chain_state{state="down"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Chain {{ $labels.chain }} has no working path.
          action: Run `stringerctl chains` for the reason, and restore what it names.
      - alert: StringerChainWaiting
        expr: stringer_chain_state{state="waiting"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Chain {{ $labels.chain }} has no room, so its traffic is dropped or passes its VNFs by.
          action: Restore or add servers, or lower a rate. `stringerctl chains` says what is short.
      # Any state but active counts, or a chain that keeps changing among them would raise nothing.
      - alert: StringerChainDegraded
        expr: stringer_chain_state{state="active"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Some traffic of chain {{ $labels.chain }} may have no working path.
          action: Run `stringerctl chains` for the reason, and restore what it names.
      - alert: StringerChainOverRate
        expr: stringer_chain_over_rate == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Chain {{ $labels.chain }} exceeds its declared rate.
          action: Raise its rate, or set `police` or `follow_load` in the policy.
      - alert: StringerChainPinsFull
        expr: stringer_chain_pins_full == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: New connections of chain {{ $labels.chain }} are refused, since it has too many.
          action: Look for a flood, or raise the limit under `pins` in the site file.

  - name: stringer-fabric
    rules:
      - alert: StringerPinTableFull
        expr: stringer_pin_table_full == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: An edge switch's connection tracking has no room for new connections.
          action: Look for a flood in stringer_chain_pins, or raise that switch's conntrack limit.
      - alert: StringerSwitchDown
        expr: stringer_switch_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Switch {{ $labels.switch }} is not connected.
          action: Check its power and management link. If it is gone for good, run `stringerctl forget-failed`.
      - alert: StringerLinkDown
        expr: stringer_link_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The link from {{ $labels.a }} to {{ $labels.b }} is down or miscabled.
          action: Check the cable. If it is gone for good, run `stringerctl forget-failed`.
      - alert: StringerServerOut
        expr: stringer_server_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Server {{ $labels.server }} is down, failed or drained.
          action: Run `stringerctl topology` for the reason. Silence this during maintenance.
      - alert: StringerRulesNearLimit
        expr: stringer_switch_rules / ignoring (switch, layer) group_left stringer_switch_rule_limit > 0.8
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Switch {{ $labels.switch }} holds {{ $value | humanizePercentage }} of the rules allowed.
          action: Find the chains with most rules in `stringerctl chains`, and simplify their port ranges.
      - alert: StringerForeignRules
        expr: increase(stringer_foreign_rules_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Rules that were not Stringer's have been removed from a switch.
          action: Find the switch in `stringerctl events`, and stop whatever else writes to it.
      - alert: StringerRulesRestored
        expr: increase(stringer_rule_restorations_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A switch's rules were found changed, and have been written again.
          action: Find the switch in `stringerctl events`, and stop whatever else writes to it.
