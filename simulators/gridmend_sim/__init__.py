"""A simulated field for gridmend: an OpenDSS plant, its controllers, and scenarios.

From the bottom up:

- `physics` traces supply, solves the power flow, and runs regulators and capacitors.
- `plant` is the network's true state, with `state` and `dispatch`. `hazards` tries an operation
  on it.
- `devices` protect it, meter it and report on it, and `equipment` joins them to the plant.
- `field` takes commands and plays one of the `scenarios`, in virtual time and with no I/O.
  `narration` words its `timeline`, and a `witness` watches it.
- `wire` runs a field against a broker in real time. `demo` adds a `broker` and the service.
- `storm` runs a field against a service in virtual time, and judges the service.
"""

__all__: list[str] = []
