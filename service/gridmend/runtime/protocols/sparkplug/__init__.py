"""Sparkplug B, translated to and from the native messages. Only `host` does any I/O."""
