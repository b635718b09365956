"""Restores power after faults. Its interfaces are the command line and MQTT."""

__all__: list[str] = []
