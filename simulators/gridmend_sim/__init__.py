"""A simulated field for gridmend: an OpenDSS plant, its controllers, and scenarios."""

__all__: list[str] = []
