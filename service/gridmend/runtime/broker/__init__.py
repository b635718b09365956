"""The MQTT broker: connecting to it, claiming the site, and checking what it passes on."""
