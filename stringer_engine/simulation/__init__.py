"""A plan run packet by packet, to check the latency model against."""
