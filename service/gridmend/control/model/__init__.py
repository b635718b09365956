"""What follows from the control state. Code in this package never changes the state."""
