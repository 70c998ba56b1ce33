"""Between the controller and the engine: from a change to a proposed plan."""
