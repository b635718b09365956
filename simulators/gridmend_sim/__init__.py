"""Simulates a distribution network and its field devices, so that gridmend can be tried on it.

Two words recur. The plant is the electrical network as it truly is, solved by OpenDSS. The field is
the plant together with its protection, meters and controllers (RTUs).

The modules, from the lowest layer up:

- `physics` traces supply, solves the power flow, and runs regulator and capacitor controls.
- `plant` holds the network's true state, built on `state` and `dispatch`. `hazards` predicts what
  harm an operation would do to the plant.
- `devices` has the protection, meters and controllers. `equipment` connects them to the plant.
- `field` takes commands and plays one of the `scenarios`, in virtual time and with no I/O. It logs
  what happens in a `timeline`, with text from `narration`. A `witness` can observe it.
- `wire` connects a field to an MQTT broker in real time. `demo` also starts a `broker` and the
  service.
- `storm` runs a service against a field with random trouble, in virtual time, and judges it.
"""

__all__: list[str] = []
