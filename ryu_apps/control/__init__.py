"""The reconciler, which alone changes the state, and those that ask it to."""
