"""Between the controller and the engine: from state to problem, and from plan to proposal."""
