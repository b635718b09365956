"""The Sparkplug B adapter, which makes the service a Sparkplug host application.

In Sparkplug, an edge node is a gateway with one MQTT connection, and devices sit behind it. Their
values are called metrics. A birth message declares all the metrics of a node or a device, data
messages carry only changes, and a death message says that it is gone. The host can ask a node for a
rebirth to get all its values again.

A message goes from `host.py`, which does all the I/O, to `translator.py`. There `payload.py`
decodes it, `node.py` puts it in order, and `reports.py` makes native reports of it.
"""
