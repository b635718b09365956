"""The devices on the simulated network: protection, generators, meters and their controllers."""
