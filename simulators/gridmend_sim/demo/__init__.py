"""The `gridmend demo` command, which runs a broker, the service and a simulator on loopback."""
