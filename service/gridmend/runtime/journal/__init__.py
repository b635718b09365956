"""The journal, which records every event and every decision on disk."""
