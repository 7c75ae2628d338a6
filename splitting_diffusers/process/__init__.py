"""What is simulated: the `Process` protocol and SDEs."""
