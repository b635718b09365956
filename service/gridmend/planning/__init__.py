"""Problem in, checked plan out."""
