"""Sparkplug B edge nodes for storms. They share no code with the service."""
