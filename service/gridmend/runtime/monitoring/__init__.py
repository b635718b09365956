"""What the service tells monitoring tools: logs, Prometheus metrics and systemd notices."""
