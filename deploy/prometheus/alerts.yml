# Example alerts. Fit the thresholds to your cluster.
groups:
  - name: peerd
    rules:
      - alert: PeerdDown
        expr: up{job="peerd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."

      - alert: PeerdNotReady
        expr: peerd_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no place in the overlay. Run peerctl doctor there."

      - alert: PeerdNoQuorum
        expr: peerd_pbft_has_quorum == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches too few replicas for reliable and ordered broadcasts."

      - alert: PeerdFork
        expr: peerd_pbft_forked == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has seen two histories of the ordered log. See peerctl status."

      - alert: PeerdEquivocation
        expr: peerd_accused_members > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} holds proof that a member lied. See peerctl evidence."

      - alert: PeerdReplicaDown
        expr: peerd_pbft_live_replicas < peerd_pbft_replicas
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach every replica."

      - alert: PeerdMemberDown
        expr: peerd_members{state="down"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lists {{ $value }} members as down."

      - alert: PeerdThinOverlay
        expr: peerd_faults_tolerated < peerd_faults_wanted
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has routes that tolerate only {{ $value }} faulty relays."

      - alert: PeerdViewChanges
        expr: increase(peerd_pbft_view_changes_total[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps changing the primary."

      - alert: PeerdFramesDropped
        expr: rate(peerd_frames_dropped_total[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a neighbor that does not keep up."

      - alert: PeerdFramesRejected
        expr: increase(peerd_frames_rejected_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} receives forged or damaged frames."

      - alert: PeerdHandlerFailing
        expr: peerd_handler_failing == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps retrying the handler {{ $labels.handler }}."

      - alert: PeerdHandlerLostEvents
        expr: increase(peerd_handler_lost_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} skipped events of the handler {{ $labels.handler }}."

      - alert: PeerdMemoryHigh
        expr: process_resident_memory_bytes{job="peerd"} > 1e9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanize1024 }}B of memory."
