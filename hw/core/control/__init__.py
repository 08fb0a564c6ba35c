"""What decides: the host port, the descriptor FSM, the loop nests, the data streams."""
