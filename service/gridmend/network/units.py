"""The base of every per-unit power."""

BASE_KVA = 1000.0
