"""The native protocol: JSON over MQTT, on the topics under `gridmend/v1/SITE/`."""
