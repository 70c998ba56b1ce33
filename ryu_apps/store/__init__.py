"""What the controller remembers across a restart, in SQLite or etcd."""
