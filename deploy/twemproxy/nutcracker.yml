# nutcracker -c nutcracker.yml -a 127.0.0.1 -o nutcracker.log
hetmcached:
  listen: 127.0.0.1:22121
  hash: murmur
  # Keys that share the text between braces go to one node.
  hash_tag: "{}"
  distribution: ketama
  # Ejection would move a node's keys elsewhere and later back, to values that
  # have been overwritten meanwhile. Without it they fail until the node returns.
  auto_eject_hosts: false
  # Longer than --device-timeout, so that a hung device fails no request.
  timeout: 2000
  # A second connection could reorder one client's requests.
  server_connections: 1
  backlog: 1024
  preconnect: true
  # Keys are placed by a node's name, so its address can change.
  servers:
    - 127.0.0.1:11211:1 node0
    - 127.0.0.1:11212:1 node1
    - 127.0.0.1:11213:1 node2
