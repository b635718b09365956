"""What stands on the network: protection, generators, meters, and their controllers."""
