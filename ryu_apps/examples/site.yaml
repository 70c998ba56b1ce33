# A site file for real switches and servers: here two racks, each with two servers and a host. It names no link
# and no layer, since the controller discovers those. Check it with `stringer-controller --check site.yaml`.

# Optional: two routers, on any switches, which have every address that no endpoint below has.
# A MAC address is optional too: it is learned, and followed if it changes.
# A datapath id is written as `ovs-ofctl -O OpenFlow13 show BRIDGE` prints it.
gateways:
  inside: {switch: "0000000000000001", port: 1, mac: "0a:00:00:00:00:01"}
  outside: {switch: "0000000000000001", port: 2, mac: "0a:00:00:00:00:02"}

packet_size: 1000       # bytes; converts the rates that are given in bit/s
buffer: 1000            # packets that a node holds
link_rate: 10 Gbit/s    # of each link between switches
switch_rates: {rack: 2 Mpps, aggregation: 4 Mpps, core: 8 Mpps}

# What one instance forwards on a whole server. Measure these on your own hardware.
vnfs:
  firewall: {rate: {small: 200 kpps, large: 500 kpps}}
  nat: {rate: {small: 150 kpps, large: 400 kpps}}
  monitor: {rate: 600 kpps}
  ids: {rate: {large: 100 kpps}}

servers:
  - name: nfv1
    switch: "0000000000000011"
    port: 1
    type: small
    variables: {host: nfv1.example.net, interface: eth1, nat4: 203.0.113.1, nat6: "2001:db8::1"}
  - name: nfv2
    switch: "0000000000000011"
    port: 2
    type: large
    variables: {host: nfv2.example.net, interface: eth1, nat4: 203.0.113.2, nat6: "2001:db8::2"}
  - name: nfv3
    switch: "0000000000000012"
    port: 1
    type: small
    variables: {host: nfv3.example.net, interface: eth1, nat4: 203.0.113.3, nat6: "2001:db8::3"}
  - name: nfv4
    switch: "0000000000000012"
    port: 2
    type: large
    slots: 2            # may run two VNFs, which share its processor
    variables: {host: nfv4.example.net, interface: eth1, nat4: 203.0.113.4, nat6: "2001:db8::4"}

# Hosts and other routers. Each may send only from its prefixes, so list a router's own address too.
endpoints:
  - {name: web, switch: "0000000000000011", port: 3, prefixes: [10.0.0.11]}
  - {name: db, switch: "0000000000000012", port: 3, prefixes: [10.0.0.12]}

# Addresses that VNFs own: here those that the servers' NATs use.
vnf_prefixes: [203.0.113.0/29, "2001:db8::/125"]

# VNFs that run without Stringer's doing.
# appliances:
#   - name: fw1
#     vnf: firewall
#     rate: 1 Mpps
#     mode: bridge
#     inside: {switch: "0000000000000012", port: 5}
#     outside: {switch: "0000000000000012", port: 6}

# Run on the controller, without a shell, to start and stop each instance.
driver:
  timeout: 30
  command:
    - ssh
    - -oBatchMode=yes
    - "stringer@{host}"
    - sudo
    - /opt/stringer/bin/stringer-vnf
    - "{action}"
    - "{vnf}"
    - "--interface={interface}"
    - "--address={address}"
    - "--generation={generation}"
    - "--set=nat4={nat4}"
    - "--set=nat6={nat6}"

# How the controller lists a switch's connections, so that it can free a path that has none.
pins:
  command: [ssh, -T, -oBatchMode=yes, "root@{switch}.example.net"]
switches:
  - {dpid: "0000000000000001", name: border}
  - {dpid: "0000000000000011", name: rack1}
  - {dpid: "0000000000000012", name: rack2}

unmatched: drop         # or pass: straight to the endpoint that has the destination

# The policy of a new controller. `stringerctl policy` changes it later.
policy: {target_utilization: 0.7, time_limit: 10}

api:
  listen: 127.0.0.1:8080
  # tls: {certificate: api.pem, key: api.key}
openflow:
  listen: 192.0.2.10:6653   # on the management network; the default is loopback
  # tls: {certificate: controller.pem, key: controller.key, ca: switches-ca.pem}
