"""Network files in, the network model out."""
