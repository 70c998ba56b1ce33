# Chains for the lab: stringerctl apply -f chains.yaml
- name: web
  vnfs: [balancer, nat, firewall]
  rate: 900
  priority: 1
  max_latency: 20 ms
  match: {protocol: tcp, destination_port_range_min: 80, destination_port_range_max: 443}    # all ports from 80 to 443
- name: video
  vnfs: [monitor, ids]
  rate: 4 Mbit/s
  fail_open: true
  match: {protocol: udp, source_ip_prefix: 10.1.0.0/16}    # to every other endpoint, since it names no destination
- name: ping
  vnfs: [firewall]
  rate: 10
  match: {protocol: icmp}    # in IPv4 and IPv6
