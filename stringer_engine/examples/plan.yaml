# A plan for problem.yaml, written by hand: `stringer evaluate` scores it.
placement:
  s1: [firewall]
  s2: [firewall]
  s3: [balancer]
  s4: [nat]
  s5: [ids]
  s6: [nat]
  s7: [firewall]

chains:
  web:
    paths:
      - {servers: [s3, s4, s1], share: 0.6}
      - {servers: [s3, s4, s2], share: 0.4}
  voice:
    paths: [{servers: [s2, s6]}]
  mail:
    paths: [{servers: [s2, s5]}]
  guests:
    paths: [{servers: [s6, s5, s7]}]
