"""The daemon: MQTT, the solver process, the journal, metrics and HTTP."""
