"""ZeroMQ sockets, their keys, and the driver that runs a state machine over them."""
